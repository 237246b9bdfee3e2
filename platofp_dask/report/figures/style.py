"""The look of all figures, and how they are saved. Colours are Okabe and Ito's colour-blind-safe set."""

import io
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Literal

import matplotlib as mpl
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from platofp_dask.support.files import atomic

BLACK = "#000000"
GREY = "#8a8a8a"
ORANGE = "#E69F00"
SKY = "#56B4E9"
GREEN = "#009E73"
BLUE = "#0072B2"
VERMILION = "#D55E00"
PURPLE = "#CC79A7"
PALETTE = (BLUE, ORANGE, GREEN, VERMILION, PURPLE, SKY, BLACK)
MASKS = {"nom": ("Nominal", BLACK, "o"), "ext": ("Extended", BLUE, "^"), "sec": ("Secondary", VERMILION, "s")}
P_LABEL = "Target magnitude P"
_DPI = 130
_FORMAT_OPTIONS: dict[str, dict[str, Any]] = {
    "png": {"pil_kwargs": {"compress_level": 3}},
    "pdf": {"metadata": {"CreationDate": None}},
}
_STYLE = {
    "font.size": 9,
    "font.family": "DejaVu Sans",
    "axes.titlesize": 10,
    "axes.titley": 1.0,  # spares the search for a free place
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
    "lines.markersize": 4.5,
    "lines.linewidth": 1.3,
    "text.parse_math": False,  # labels can hold the user's text
}


@contextmanager
def house_style() -> Iterator[None]:
    with mpl.rc_context(_STYLE):
        yield


class _Figure(Figure):
    def _repr_png_(self) -> bytes:
        """A notebook knows how to show a figure only once pyplot has been used, and we do not use it."""
        picture = io.BytesIO()
        self.savefig(picture, format="png")
        return picture.getvalue()


def blank_figure(size_in: tuple[float, float], layout: Literal["constrained"] | None = None) -> Figure:
    """A figure apart from pyplot and its global state."""
    figure = _Figure(size_in, _DPI, layout=layout)
    FigureCanvasAgg(figure)
    return figure


def new_figure(
    n_rows: int = 1, n_columns: int = 1, *, size_in: tuple[float, float] = (6.4, 3.8), **shared: Any
) -> Any:
    """A figure and its axes, which lay themselves out."""
    figure = blank_figure(size_in, "constrained")
    return figure, figure.subplots(n_rows, n_columns, **shared)


def paper_style(colour: str = GREY, marker: str = "o") -> dict[str, Any]:
    """The paper's values are always open symbols."""
    return {
        "linestyle": "none",
        "marker": marker,
        "markerfacecolor": "none",
        "color": colour,
        "markersize": 7,
    }


def save(figure: Any, paths: list[Path], *, is_synthetic: bool, notices: Sequence[str] = ()) -> None:
    """Write a figure in each path's format, with a line on what is made up in it."""
    if made_up := ["Synthetic stars."] * is_synthetic + list(notices):
        figure.suptitle(" ".join(made_up), wrap=True, x=0.995, ha="right", fontsize=7, color="#555555")
    # Laying out once, and not again for each format, halves the time.
    if engine := figure.get_layout_engine():
        engine.execute(figure)
        figure.set_layout_engine(None)
    for path in paths:
        kind = path.suffix.removeprefix(".").lower()
        with atomic(path) as partial:
            figure.savefig(partial, format=kind, dpi=_DPI, **_FORMAT_OPTIONS.get(kind, {}))
