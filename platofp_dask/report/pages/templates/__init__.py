"""The pages' templates. All text that goes into them is escaped, as is that of blocks by `as_html`."""

import functools
from pathlib import Path
from typing import Any

import jinja2

from platofp_dask.report.text.blocks import as_html

TEMPLATES = Path(__file__).parent


@functools.cache
def _environment() -> jinja2.Environment:
    loader = jinja2.FileSystemLoader(TEMPLATES)
    environment = jinja2.Environment(
        loader=loader, autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True
    )
    environment.filters["as_html"] = as_html
    return environment


def render(template: str, /, **values: Any) -> str:
    return _environment().get_template(template).render(**values)
