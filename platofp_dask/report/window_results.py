"""What `measure_window` and `inspect_target` return."""

from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from platofp_dask.config import Settings
from platofp_dask.report.text.blocks import Block, as_html, as_text
from platofp_dask.star.inspection import Star
from platofp_dask.window.grids import mask_array

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class _StarResult:
    def __init__(self, star: Star) -> None:
        self._star = star
        self.target: pd.DataFrame = star.target
        self.contaminants: pd.DataFrame = star.contaminants
        self.settings: Settings = star.settings

    @cached_property
    def expectations(self) -> pd.DataFrame | None:
        """A row for each contaminant that could fake a transit. None if a run's inputs are gone."""
        from platofp_dask.star.expectations import expectations

        method = self._star.method
        return expectations(self.contaminants, method.population, method.rules) if method else None

    def plot(self) -> "Figure":
        """Draw the pixels, with the stars and the masks.

        Returns
        -------
        matplotlib.figure.Figure
            A notebook shows it, and its ``savefig`` writes it. It is not one of pyplot's.
        """
        from platofp_dask.report.figures.windows import star_figure

        return star_figure(self._star)

    def _blocks(self) -> list[Block]:
        from platofp_dask.report.text.window import describe

        return describe(self._star, self.expectations)

    def __repr__(self) -> str:
        return as_text(self._blocks())

    def _repr_html_(self) -> str:
        return as_html(self._blocks())


class MeasuredWindow(_StarResult):
    """One window of 6 x 6 pixels, as `measure_window` gives it. Print it, or end a notebook's cell with it.

    Images and masks are indexed [row, column], in the frame of the window's CCD.

    Attributes
    ----------
    target : pandas.DataFrame
        One row, with the columns of a run's table ``targets``.
    contaminants : pandas.DataFrame
        A row for each listed contaminant, with the columns of a run's table ``contaminants``. Their
        significances and verdicts are for one random draw of eclipses.
    expectations : pandas.DataFrame
        For each contaminant that could fake a transit, over the whole eclipse population:
        ``fp_probability``, the faked ``median_depth_ppm`` and ``max_depth_ppm``, and under each metric's
        name the probability of being a false positive that this metric catches.
    image_e, target_image_e : numpy.ndarray
        Electrons in one exposure of one camera, from all stars and from the target. They hold no sky.
    contaminant_images_e : numpy.ndarray
        The same for each row of `contaminants`.
    variance_e2 : numpy.ndarray
        Each pixel's variance in that exposure, with the sky and the detector, in electrons squared.
    masks : dict of str to numpy.ndarray
        The nominal ("nom"), extended ("ext") and secondary ("sec") masks, as booleans.
    stars : pandas.DataFrame
        Every star that lights the window, at ``column_px`` and ``row_px`` from its corner.
    settings : Settings
        The settings, with the pointing that was used.

    Examples
    --------
    >>> import platofp_dask as platofp
    >>> window = platofp.measure_window("stars.csv", 5500000000000000130, settings={"field.pointing": "SPF"})
    >>> share = window.target_image_e[window.masks["nom"]].sum() / window.image_e[window.masks["nom"]].sum()
    >>> bool(abs(1 - share - window.target["spr_tot_nom"].item()) < 1e-9)
    True
    """

    def __init__(self, star: Star) -> None:
        super().__init__(star)
        (images,) = star.images
        self.image_e: NDArray[np.float64] = images.total_e
        self.target_image_e: NDArray[np.float64] = images.target_e
        self.contaminant_images_e: NDArray[np.float32] = images.contaminants_e
        self.variance_e2: NDArray[np.float64] = images.variance_e2
        self.masks: dict[str, NDArray[np.bool_]] = {
            kind: mask_array(mask) for kind, mask in images.masks.items()
        }

    @cached_property
    def stars(self) -> pd.DataFrame:
        """Every star that lights the window. Its `rank` is 0 for the target, and -1 if it is not listed."""
        return pd.DataFrame(self._star.images[0].stars)


class Inspection(_StarResult):
    """One star in all its windows, as `inspect_target` gives it. It prints as the command does.

    Attributes
    ----------
    target : pandas.DataFrame
        A row for each camera or camera group that sees the star, as in a run's table ``targets``.
    contaminants : pandas.DataFrame
        Their listed contaminants, as in a run's table ``contaminants``.
    expectations : pandas.DataFrame or None
        As in `MeasuredWindow`, for all the windows. None if a run's inputs have moved or changed.
    assignment : pandas.DataFrame or None
        The star's rows of the assignment. None if there is no assignment; empty if that left it out.
    picture : pathlib.Path or None
        Where the picture of the windows was written.
    settings : Settings
        The settings, with the pointing that was used.

    Examples
    --------
    >>> import platofp_dask as platofp
    >>> star = platofp.inspect_target("stars.csv", 5500000000000000130, settings={"field.pointing": "SPF"})
    >>> star.target["n_cameras"].tolist(), star.assignment
    ([24], None)
    """

    def __init__(self, star: Star, picture: Path | None) -> None:
        super().__init__(star)
        self.assignment: pd.DataFrame | None = star.assignment
        self.picture: Path | None = picture

    def _blocks(self) -> list[Block]:
        blocks = super()._blocks()
        if self.picture:
            blocks.append(f"Picture: {self.picture}")
        return blocks
