"""The fields of summary.json. It imports nothing heavy, since every command on a run reads it."""

from pydantic import Field

from platofp_dask.outputs.records import Record

Fraction = float | None  # from 0 to 1; None where there is nothing to count
ByMetric = dict[str, Fraction]


class RunSummary(Record):
    """The outer key of each dictionary is a number of cameras: "24", "6", or "true" for each target's own."""

    synthetic: bool
    n_stars: int
    n_targets: int
    n_windows: int
    n_neighbour_pairs: int
    n_listed_contaminants: int
    n_false_positives: float
    expected_false_positives: float
    own_cameras: str
    n_fp_fraction: list[Fraction]  # of the on-board targets, by their number of FPs
    n_fp_fraction_by_cameras: dict[str, list[Fraction]]
    efficiency: dict[str, ByMetric]
    efficiency_error: dict[str, ByMetric]
    share_of_all_fp: dict[str, ByMetric]
    overlap: dict[str, dict[str, ByMetric]]  # caught by the first metric, and missed by the second
    earth_limit_p_mag: float | None
    # Ids are text, because a browser's JSON rounds a 19-digit number.
    example_target: str | None
    suggested_target: str | None = None
    # Only if `camera.full_well_e` is set.
    n_saturated_windows: int | None = None
    n_bleed_trail_windows: int | None = None
    notices: list[str] = Field(default_factory=list)  # what is made up about the instrument
    warnings: list[str]
