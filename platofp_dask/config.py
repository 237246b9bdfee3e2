"""Every setting, with its type, range and default. configs/paper.toml explains them."""

import itertools
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, field_validator, model_validator

POINTINGS_DEG = {
    "SPF": (86.79870508, -46.39594703, 10.0),
    "LOPS2": (95.31043, -47.88693, 13.9947),
    "LOPN1": (277.18023, 52.85952, -13.9947),
}
MAX_TILE_ORDER = 10


def _not_boolean(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("expected a number")
    return value


Real = Annotated[float, BeforeValidator(_not_boolean)]
Whole = Annotated[int, BeforeValidator(_not_boolean)]
Positive = Annotated[Real, Field(gt=0)]
NonNegative = Annotated[Real, Field(ge=0)]
Share = Annotated[Real, Field(ge=0, le=1)]
Count = Annotated[Whole, Field(ge=0)]
PositiveCount = Annotated[Whole, Field(ge=1)]
Seed = Annotated[Whole, Field(ge=0, lt=2**63)]
Year = Annotated[Real, Field(ge=1900, le=2200)]
Declination = Annotated[Real, Field(ge=-90, le=90)]
RightAscension = Annotated[Real, Field(ge=-360, le=360)]
ColumnRole = Literal[
    "source_id", "ra", "dec", "p_mag", "g_mag", "bp_rp", "bp_mag", "rp_mag", "pmra", "pmdec", "ref_epoch"
]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, coerce_numbers_to_str=True)

    @model_validator(mode="after")
    def _ranges_ascend(self) -> Self:
        for name, value in self:
            if "range" in name.split("_") and value[0] > value[1]:
                raise ValueError(f"{name} must be [low, high], but is {list(value)}")
        return self


class FieldSettings(Section):
    pointing: str | tuple[float, float, float] | None = None
    view: Literal["camera", "payload"] = "camera"
    quarter: PositiveCount = 1
    epoch: Year | None = None
    n_cameras: PositiveCount = 24

    @field_validator("pointing", mode="before")
    @classmethod
    def _known_pointing(cls, value: Any) -> Any:
        if value is None:
            return None
        if isinstance(value, str) and value.upper() in POINTINGS_DEG:
            return value.upper()
        is_triple = isinstance(value, list | tuple) and len(value) == 3
        if is_triple and all(isinstance(angle, int | float) and abs(angle) <= 360 for angle in value):
            if abs(value[1]) <= 90:
                return tuple(value)
            raise ValueError("the declination must lie in -90..90 deg")
        raise ValueError(f"expected {', '.join(POINTINGS_DEG)} or [ra, dec, roll] in degrees")

    @property
    def pointing_deg(self) -> tuple[float, float, float]:
        """RA, Dec and roll. SPF stands in until a run has chosen a pointing."""
        pointing = self.pointing or "SPF"
        return POINTINGS_DEG[pointing] if isinstance(pointing, str) else pointing


class CatalogSettings(Section):
    columns: dict[ColumnRole, str] = {}
    ids: Literal["read", "derive"] = "read"
    ref_epoch: Year = 2016.0
    colour_law: tuple[Real, ...] = (-0.3613390, 0.0632494, 0.0301607, -0.0163962, 0.0027984, -0.0001679)
    colour_range: tuple[Real, Real] = (-0.5, 4.5)
    default_colour: Real = 2.0


class StoreSettings(Section):
    order: Annotated[Whole, Field(ge=0, le=MAX_TILE_ORDER)] | None = None
    max_stars_per_tile: PositiveCount = 1_000_000
    margin_arcsec: Annotated[Real, Field(gt=0, le=7200)] | None = None


class SynthSettings(Section):
    seed: Seed = 0
    scale: Annotated[Real, Field(gt=0, le=100)] = 1.0
    bright_g_mag: Real = 14.0
    companion_share: Share = 0.09
    companion_range_arcsec: tuple[Positive, Positive] = (1.0, 25.0)
    companion_range_mag: tuple[NonNegative, NonNegative] = (0.0, 7.0)
    blind_radius_arcsec: NonNegative = 1.5


class FetchSettings(Section):
    url: str = "https://gea.esac.esa.int/tap-server/tap"
    table: Annotated[str, Field(pattern=r"^[A-Za-z_]\w*(\.[A-Za-z_]\w*)*$")] = "gaiadr3.gaia_source"
    cone: tuple[RightAscension, Declination, Annotated[Real, Field(gt=0, le=90)]] | None = None
    max_g_mag: Real = 21.0
    rows_per_job: Annotated[Whole, Field(ge=1, lt=3_000_000)] = 1_000_000
    parallel_jobs: Annotated[Whole, Field(ge=1, le=4)] = 2
    attempts: PositiveCount = 5
    first_pause_s: NonNegative = 5.0
    job_timeout_s: Positive = 3600.0


class TargetSettings(Section):
    range_p_mag: tuple[Real, Real] = (8.0, 13.25)
    list: Path | None = None
    per_bin: PositiveCount | None = None
    seed: Seed = 0
    bin_edges_p_mag: tuple[Real, ...] = (9.75, 10.25, 10.75, 11.25, 11.75, 12.25, 12.75, 13.25)
    onboard_range_p_mag: tuple[Real, Real] = (10.0, 13.0)

    @field_validator("bin_edges_p_mag")
    @classmethod
    def _edges_ascend(cls, edges: tuple[float, ...]) -> tuple[float, ...]:
        if not 2 <= len(edges) <= 100 or any(low >= high for low, high in itertools.pairwise(edges)):
            raise ValueError("expected 2 to 100 edges, in increasing order")
        return edges


class CameraSettings(Section):
    focal_length_mm: Positive = 247.52
    pixel_mm: Positive = 0.018
    field_radius_deg: Annotated[Real, Field(gt=0, le=45)] = 18.8908
    radial_distortion: tuple[NonNegative, NonNegative, NonNegative] = (0.32419, 0.0232909, 0.407979)
    tangential_distortion: tuple[Real, Real] = (0.000381958, 0.000963902)
    prism_distortion: tuple[Real, Real] = (0.00022463, 0.000217599)
    group_tilt_deg: Annotated[Real, Field(ge=0, le=30)] = 9.2
    cameras_per_group: PositiveCount = 6
    ccd_origin_mm: tuple[Real, Real] = (1.3, -82.48)
    ccd_size_px: PositiveCount = 4510
    exposure_s: Positive = 21.0
    cadence_s: Positive = 25.0
    zero_point_mag: Annotated[Real, Field(ge=0, le=40)] = 20.62

    @property
    def pixel_arcsec(self) -> float:
        """The pixel's size on axis, where it is largest."""
        return 206_264.806 * self.pixel_mm / self.focal_length_mm


class NoiseSettings(Section):
    background_e_per_px_s: NonNegative = 45.0
    detector_e: Positive = 50.2
    quantisation_e: NonNegative = 7.2


class PsfSettings(Section):
    file: Path | None = None
    diffusion_px: Annotated[Real, Field(ge=0.05, le=1)] = 0.2


class WindowSettings(Section):
    radius_px: Annotated[Real, Field(gt=0, le=400)] = 10.0
    ring_px: Annotated[Whole, Field(ge=1, le=5)] = 1
    max_listed: Annotated[Whole, Field(ge=1, le=100)] = 10
    min_spr: Positive = 1e-9


class EclipseSettings(Section):
    file: Path | None = None
    depth_ppm: Annotated[Real, Field(gt=0, le=1e6)] | None = None
    duration_h: Positive | None = None
    seed: Seed = 0
    n_transits: PositiveCount = 3

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if (self.depth_ppm is None) != (self.duration_h is None):
            raise ValueError("a fixed eclipse needs both eclipses.depth_ppm and eclipses.duration_h")
        if self.file is not None and self.depth_ppm is not None:
            raise ValueError("give eclipses.file or a fixed eclipse (depth_ppm, duration_h), not both")
        return self


class ThresholdSettings(Section):
    eta_fp: Positive = 7.1
    eta_flux: NonNegative = 3.0
    depth_margin_sigma: NonNegative = 3.0
    eta_centroid: Positive = 10.0


class BudgetSettings(Section):
    flux: Count = 45_400
    nominal_centroids: Count = 7_400
    extended_centroids: Count = 7_400
    targets: PositiveCount = 80_000
    mask_shapes: PositiveCount = 8_000
    nominal_flux: Count = 104_850


class AssignSettings(Section):
    seed: Seed = 0
    tailored: bool = True
    binary_share: Share = 0.012


class ClusterSettings(Section):
    kind: Literal["local", "slurm", "pbs"] = "local"
    workers: PositiveCount | None = None
    address: str | None = None
    processes: bool | None = None
    dashboard: Annotated[str, Field(pattern=r"^([\w.-]+:|:)?\d{1,5}$")] | None = None
    wait_s: Positive = 600.0
    cores: PositiveCount = 4
    memory: str = "8GB"
    walltime: Annotated[str, Field(pattern=r"^(\d+-)?\d+:[0-5]\d:[0-5]\d$")] = "01:00:00"
    queue: str | None = None
    account: str | None = None
    interface: str | None = None
    scheduler_interface: str | None = None
    python: str | None = None
    prologue: tuple[str, ...] = ()
    directives: tuple[str, ...] = ()
    skip_directives: tuple[str, ...] = ()
    tls: bool = True


class Settings(Section):
    """All settings, validated and frozen. Make one with `load_settings`."""

    field: FieldSettings = FieldSettings()
    catalog: CatalogSettings = CatalogSettings()
    store: StoreSettings = StoreSettings()
    synth: SynthSettings = SynthSettings()
    fetch: FetchSettings = FetchSettings()
    targets: TargetSettings = TargetSettings()
    camera: CameraSettings = CameraSettings()
    noise: NoiseSettings = NoiseSettings()
    psf: PsfSettings = PsfSettings()
    window: WindowSettings = WindowSettings()
    eclipses: EclipseSettings = EclipseSettings()
    thresholds: ThresholdSettings = ThresholdSettings()
    budget: BudgetSettings = BudgetSettings()
    assign: AssignSettings = AssignSettings()
    cluster: ClusterSettings = ClusterSettings()

    @property
    def radius_arcsec(self) -> float:
        """The widest angle that the search radius spans, anywhere in the field."""
        return self.window.radius_px * self.camera.pixel_arcsec

    @property
    def margin_arcsec(self) -> float:
        """The margin that a new store gets."""
        return self.store.margin_arcsec or float(round(1.2 * self.radius_arcsec) or 1)
