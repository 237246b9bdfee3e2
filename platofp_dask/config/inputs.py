"""Settings of the stars, targets and eclipses."""

import itertools
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import Field, field_validator, model_validator

from platofp_dask.config.values import (
    NonNegative,
    Positive,
    PositiveCount,
    Real,
    Section,
    Seed,
    Share,
    Whole,
    Year,
)

MAX_TILE_ORDER = 10
ColumnRole = Literal[
    "source_id", "ra", "dec", "p_mag", "g_mag", "bp_rp", "bp_mag", "rp_mag", "pmra", "pmdec", "ref_epoch"
]
ListRole = Literal["source_id", "ra", "dec", "pmra", "pmdec", "ref_epoch", "name", "priority", "metric"]
SeriesRole = Literal[
    "source_id", "group", "camera", "quarter", "time_d", "time_s", "flux_e", "second_flux_e", "flux",
    "second_flux", "centroid_x_px", "centroid_y_px", "pixels_e", "sky_e", "motion_x_px", "motion_y_px",
    "flag",
]  # fmt: skip
EclipseRole = Literal[
    "depth_ppm", "depth_ppt", "depth_percent", "depth_fraction", "depth_mmag", "depth_mag",
    "duration_h", "duration_min", "duration_d", "duration_phase", "period_d", "frequency_per_d",
]  # fmt: skip


class CatalogSettings(Section):
    """How star files are read."""

    columns: dict[ColumnRole, str] = Field(default_factory=dict)
    """Your own column names by role, as in { g_mag = "MyG", ra = "alpha_deg" }."""
    ids: Literal["read", "derive"] = "read"
    """"derive" ignores the file's ids and makes them from position and magnitude."""
    ref_epoch: Year = 2016.0
    """The year of the positions, where neither the file nor its layout or Gaia release says."""
    colour_law: tuple[Real, ...] = (-0.3613390, 0.0632494, 0.0301607, -0.0163962, 0.0027984, -0.0001679)
    """P - G as a polynomial in BP - RP, from the first power up: PlatoSim 3's law for dwarfs."""
    colour_range: tuple[Real, Real] = (-0.5, 4.5)
    """BP - RP is clipped to this."""
    default_colour: Real = 2.0
    """BP - RP of a star that has none."""


class StoreSettings(Section):
    """How stars are tiled."""

    order: Annotated[Whole, Field(ge=0, le=MAX_TILE_ORDER)] | None = None
    """One HEALPix order for all tiles; unset: tiles adapt to the density."""
    max_stars_per_tile: PositiveCount = 1_000_000
    """Adaptive tiles are split until they hold no more, down to order 9."""
    margin_arcsec: Annotated[Real, Field(gt=0, le=7200)] | None = None
    """The margin around each tile; unset: 1.2 times the search radius."""


class SynthSettings(Section):
    """The synthetic field."""

    seed: Seed = 0
    """The seed of the synthetic stars."""
    scale: Annotated[Real, Field(gt=0, le=100)] = 1.0
    """Multiplies the number of stars."""
    bright_g_mag: Real = 14.0
    """Stars brighter than this have companions, and hide close neighbours."""
    companion_share: Share = 0.09
    """The share of bright stars that have a physical companion; 0 switches them off."""
    companion_range_arcsec: tuple[Positive, Positive] = (1.0, 25.0)
    """Separations are log-uniform in this range."""
    companion_range_mag: tuple[NonNegative, NonNegative] = (0.0, 7.0)
    """Companions are uniformly this much fainter."""
    blind_radius_arcsec: NonNegative = 1.5
    """Unrelated stars this close to a bright one are missed, as by Gaia."""


class TargetSettings(Section):
    """Which stars are targets."""

    range_p_mag: tuple[Real, Real] = (8.0, 13.25)
    """Stars in this range are targets. The paper says 13, but its last bin is 13 +- 0.25."""
    list: Path | None = None
    """Only the stars of this table are targets. It needs Gaia ids or positions."""
    columns: dict[ListRole, str] = Field(default_factory=dict)
    """The list's column names by role, as in { source_id = "Gaia", name = "Star" }."""
    match_radius_arcsec: Annotated[Real, Field(gt=0, le=60)] = 2.0
    """A listed position stands for the nearest star within this, after proper motion."""
    per_bin: PositiveCount | None = None
    """Take a seeded sample of this many targets in each bin, as the paper does with 1000; unset: all."""
    seed: Seed = 0
    """The seed of the sample in each bin."""
    bin_edges_p_mag: tuple[Real, ...] = (9.75, 10.25, 10.75, 11.25, 11.75, 12.25, 12.75, 13.25)
    """Bins of the efficiencies."""
    onboard_range_p_mag: tuple[Real, Real] = (10.0, 13.0)
    """Targets of the N_FP histogram, the paper's rule and the assignment."""

    @field_validator("bin_edges_p_mag")
    @classmethod
    def _edges_ascend(cls, edges: tuple[float, ...]) -> tuple[float, ...]:
        if not 2 <= len(edges) <= 100 or any(low >= high for low, high in itertools.pairwise(edges)):
            raise ValueError("expected 2 to 100 edges, in increasing order")
        return edges


class EclipseSettings(Section):
    """The eclipses that contaminants are given."""

    file: Path | None = None
    """A table of eclipsing binaries, or of depths and durations; unset: the built-in population."""
    columns: dict[EclipseRole, str] = Field(default_factory=dict)
    """The file's column names by role, which also says their unit, as in { depth_percent = "D" }."""
    depth_ppm: Annotated[Real, Field(gt=0, le=1e6)] | None = None
    """One fixed eclipse for all stars; it needs `duration_h`."""
    duration_h: Positive | None = None
    """The duration of that fixed eclipse."""
    seed: Seed = 0
    """The seed of each star's draw from the population."""
    n_transits: PositiveCount = 3
    """Eclipses or transits that are observed."""

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if (self.depth_ppm is None) != (self.duration_h is None):
            raise ValueError("a fixed eclipse needs both eclipses.depth_ppm and eclipses.duration_h")
        if self.file is not None and self.depth_ppm is not None:
            raise ValueError("give eclipses.file or a fixed eclipse (depth_ppm, duration_h), not both")
        return self


class SeriesSettings(Section):
    """How the time series of `vet --series` are read."""

    columns: dict[SeriesRole, str] = Field(default_factory=dict)
    """Your own column names by role, which also says their unit, as in { time_s = "T", flux = "F" }."""
    use_motion: bool = True
    """Whether to take out what the pointing series, `motion_x_px` and `motion_y_px`, explains."""
