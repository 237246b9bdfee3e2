"""Lines and tables on the terminal."""

import io
from collections.abc import Iterable, Sequence
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from platofp_dask.support.log import printable

# A rule under the header, in characters that every terminal and locale has.
_BOX = box.Box("    \n    \n -- \n    \n    \n    \n    \n    \n", ascii=True)


def say(text: str = "") -> None:
    print(printable(text))


def table_text(header: Sequence[str], rows: Iterable[Sequence[Any]], *, n_labels: int = 1) -> str:
    table = Table(box=_BOX, show_edge=False, pad_edge=False, collapse_padding=True)
    for place, name in enumerate(header):
        table.add_column(Text(printable(name)), justify="left" if place < n_labels else "right")
    for row in rows:
        table.add_row(*(Text(printable(str(cell))) for cell in row))
    # A line may wrap on a narrow terminal, but no number or id is ever cut short.
    text = io.StringIO()
    Console(file=text, width=10_000, color_system=None, force_jupyter=False).print(table)
    return "\n".join(line.rstrip() for line in text.getvalue().splitlines())


def print_table(
    title: str, header: Sequence[str], rows: Iterable[Sequence[Any]], *, n_labels: int = 1
) -> None:
    say(f"\n{title}\n{table_text(header, rows, n_labels=n_labels)}")
