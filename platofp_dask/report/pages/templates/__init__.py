"""The pages' templates. All text that goes into them is escaped."""

import functools
from pathlib import Path
from typing import Any

import jinja2

TEMPLATES = Path(__file__).parent


@functools.cache
def _environment() -> jinja2.Environment:
    loader = jinja2.FileSystemLoader(TEMPLATES)
    return jinja2.Environment(
        loader=loader, autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True
    )


def render(template: str, /, **values: Any) -> str:
    return _environment().get_template(template).render(**values)
