"""The parts that a page is made of."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple


class TextTable(NamedTuple):
    caption: str
    header: Sequence[str]
    rows: Iterable[Sequence[str]]
    n_labels: int = 1
    is_folded: bool = False


class Masks(NamedTuple):
    caption: str
    masks: dict[str, int]  # by title


Block = str | TextTable | Masks


class Section(NamedTuple):
    name: str  # of the figure's files, and the anchor
    title: str
    text: str
    draw: Callable[[], Any]
    tables: list[TextTable]
