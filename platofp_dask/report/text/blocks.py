"""Blocks of text, tables and masks: for the terminal, and as HTML for a notebook."""

from collections.abc import Iterable, Sequence
from html import escape

from platofp_dask.report.pages.parts import Block, Masks, TextTable
from platofp_dask.report.text.console import table_text
from platofp_dask.window.grids import mask_grid, side_by_side

# Styles are inline, since a notebook may strip a style sheet, and follow its light or dark theme.
_GRID = "display:grid;grid-template-columns:repeat(6,12px);grid-auto-rows:12px;gap:1px"
_CELL = "padding:.1em .5em;text-align:right"
_PIXELS = {"#": '<i style="background:#0072b2"></i>', ".": '<i style="background:#8883"></i>'}


def as_text(blocks: Iterable[Block]) -> str:
    def text(block: Block) -> str:
        if isinstance(block, TextTable):
            return f"{block.caption}\n{table_text(block.header, block.rows, n_labels=block.n_labels)}"
        return f"{block.caption}\n{side_by_side(block.masks)}" if isinstance(block, Masks) else block

    return "\n\n".join(map(text, blocks))


def as_html(blocks: Iterable[Block]) -> str:
    def html(block: Block) -> str:
        if isinstance(block, TextTable):
            rows = "".join(_row("td", row) for row in block.rows)
            head = _row("th", block.header)
            return f"<p>{escape(block.caption)}</p><table><thead>{head}</thead><tbody>{rows}</tbody></table>"
        if isinstance(block, Masks):
            grids = "".join(_grid(title, mask) for title, mask in block.masks.items())
            return f'<p>{escape(block.caption)}</p><div style="display:flex;gap:2em">{grids}</div>'
        return f'<p style="white-space:pre-line">{escape(block)}</p>'

    return f"<div>{''.join(map(html, blocks))}</div>"


def _row(tag: str, cells: Sequence[str]) -> str:
    return "<tr>" + "".join(f'<{tag} style="{_CELL}">{escape(cell)}</{tag}>' for cell in cells) + "</tr>"


def _grid(title: str, mask: int) -> str:
    pixels = "".join(_PIXELS[pixel] for pixel in mask_grid(mask).split())
    return f'<div>{escape(title)}<div style="{_GRID}">{pixels}</div></div>'
