"""Hooks for mkdocs.yml: the references, and a page for each file outside docs/ that a page links to.

The pages are written for a checkout, so their links are paths in it. Here they become paths in the site.
"""

import inspect
import json
import os
import re
from html import escape
from pathlib import Path
from typing import Any

import griffe
import typer
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page
from pydantic import BaseModel

import platofp_dask as platofp
from platofp_dask import cli

ROOT = Path(__file__).resolve().parents[2]
DOCS = ROOT / "docs"
README = ROOT / "README.md"
LOCAL_LINK = re.compile(r"(?<=\]\()(?!\w+:)[^)#\s]+")
LANGUAGES = {".py": "python", ".toml": "toml", ".cff": "yaml", ".sh": "bash", ".sbatch": "bash"}
BOUNDS = {"minimum": "≥", "exclusiveMinimum": ">", "maximum": "≤", "exclusiveMaximum": "<"}
# A bound that passes through a validator keeps pydantic's name for it.
BOUNDS |= {"ge": "≥", "gt": ">", "le": "≤", "lt": "<", "multiple_of": "in steps of"}
KINDS = {"integer": "integer", "number": "number", "boolean": "true, false", "string": "text"}


def site_path(path: Path) -> str:
    if path == README:
        return path.name
    if path.is_relative_to(DOCS):
        return path.relative_to(DOCS).as_posix()
    # MkDocs leaves out names that start with a dot, such as .ci/run.
    return f"files/{path.relative_to(ROOT).as_posix().lstrip('.').removesuffix('.md')}.md"


def on_files(files: Files, config: MkDocsConfig) -> Files:
    outside = {README, ROOT / "CHANGELOG.md"}
    for page in [*outside, *DOCS.rglob("*.md")]:
        linked = ((page.parent / link).resolve() for link in LOCAL_LINK.findall(page.read_text()))
        outside |= {path for path in linked if path.is_file() and not path.is_relative_to(DOCS)}
    for path in sorted(outside):
        if path.suffix == ".md":
            content = with_site_links(path.read_text(), path)
        else:
            listing = f"````{LANGUAGES.get(path.suffix, 'text')}\n{path.read_text()}````"
            content = f"---\nsearch: {{exclude: true}}\n---\n# `{path.relative_to(ROOT)}`\n\n{listing}"
        files.append(File.generated(config, site_path(path), content=content))
    return files


def on_page_markdown(markdown: str, page: Page, **_: Any) -> str:
    if page.file.generated_by:
        return markdown
    markdown = with_site_links(markdown, DOCS / page.file.src_uri)
    references = {"commands": commands, "settings": settings, "python": public_names}
    return re.sub(r"<!-- (commands|settings|python) -->", lambda mark: references[mark[1]](), markdown)


def with_site_links(markdown: str, page: Path) -> str:
    def moved(link: re.Match[str]) -> str:
        return os.path.relpath(site_path((page.parent / link[0]).resolve()), Path(site_path(page)).parent)

    # The README's pictures are HTML, to float. As Markdown, their links are checked too.
    markdown = re.sub(r'<img src="(.*?)" alt="(.*?)" (.*?)>', r"![\2](\1){ \3 }", markdown)
    return LOCAL_LINK.sub(moved, markdown)


def commands() -> str:
    group = typer.main.get_command(cli.app)
    parts = []
    for name, command in group.commands.items():
        context = typer.Context(command, info_name=f"platofp {name}", terminal_width=100)
        parts.append(f"## {name}\n\n```text\n{command.get_help(context)}\n```")
    return "\n\n".join(parts)


def public_names() -> str:
    """Functions first. Settings' members have a page of their own."""
    names = sorted(platofp.__all__, key=lambda name: inspect.isclass(getattr(platofp, name)))
    parts = [
        f"::: platofp_dask.{name}"
        + "\n    options: {members: false, inherited_members: false}" * (name == "Settings")
        for name in names
    ]
    return "\n\n".join([*parts, "::: platofp_dask.survey.comparison.Comparison"])


def settings() -> str:
    # Python drops the docstring under a setting, so it is read from the source.
    source = griffe.load("platofp_dask", search_paths=[ROOT])
    parts = []
    for name, section in platofp.Settings():
        rows = "\n".join(setting_rows(name, section, source["config"][type(section).__name__]))
        header = "| key | default | values | meaning |\n|---|---|---|---|"
        parts.append(f"## {name}\n\n{inspect.getdoc(section)}\n\n{header}\n{rows}")
    return "\n\n".join(parts)


def setting_rows(name: str, section: BaseModel, source: griffe.Class) -> list[str]:
    schemas = section.model_json_schema()["properties"]
    rows = []
    for key, default in section.model_dump(mode="json").items():
        shown = "unset" if default is None else f"`{json.dumps(default)}`"
        meaning = escape(" ".join(source[key].docstring.value.split()), quote=False)
        rows.append(f"| `{name}.{key}` | {shown} | {values(schemas[key])} | {meaning} |")
    return rows


def values(schema: dict[str, Any]) -> str:
    """What a JSON schema allows, in a few words."""
    if "anyOf" in schema:
        return ", or ".join(values(choice) for choice in schema["anyOf"] if choice["type"] != "null")
    if "enum" in schema:
        return ", ".join(f"`{choice}`" for choice in schema["enum"])
    if "prefixItems" in schema:
        items = [values(item) for item in schema["prefixItems"]]
        return f"[{'; '.join(items)}]"
    if "items" in schema:
        return f"[{values(schema['items'])}; ...]"
    if "propertyNames" in schema:
        return f"text for any of {values(schema['propertyNames'])}"
    bounds = [
        f"{sign}&nbsp;{schema[key]:.10g}" for key, sign in BOUNDS.items() if schema.get(key, 2**63) < 2**62
    ]
    return f"{schema.get('format') or KINDS[schema['type']]} {', '.join(bounds)}".strip()
