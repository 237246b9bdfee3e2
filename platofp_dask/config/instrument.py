"""Settings of the instrument."""

import datetime
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from platofp_dask.config.values import NonNegative, Positive, PositiveCount, Real, Section, Seed, Year

POINTINGS_DEG = {
    "SPF": (86.79870508, -46.39594703, 10.0),
    "LOPS2": (95.31043, -47.88693, 13.9947),
    "LOPN1": (277.18023, 52.85952, -13.9947),
}
# From 3 to 4 px, the light of PlatoSim's two Zemax PSFs falls as r^-6.6 and r^-6.8, and from 2 to 4 px as
# r^-6.3 and r^-7.0.
ZEMAX_WING_SLOPE = 6.5


class FieldSettings(Section):
    """Where and when the cameras look."""

    pointing: str | tuple[float, float, float] | None = None
    """SPF, LOPS2, LOPN1 or [ra, dec, roll] in deg; unset: that of the store or the stars."""
    view: Literal["camera", "payload", "cameras"] = "camera"
    """Who gets a window: "camera" is one camera with a round field, as in the paper; "payload" is the four
    groups with their CCDs; "cameras" is each of the 24, with its own alignment."""
    quarter: PositiveCount = 1
    """The quarter of the observation. Each one rolls the spacecraft by another 90 deg."""
    epoch: Year | None = None
    """Move the stars to this year by their proper motions; unset: to `field.date`, if that is set."""
    date: datetime.date | None = None
    """Place the stars as they appear on this day, such as 2027-06-01. The roll stays with `field.quarter`."""
    n_cameras: PositiveCount = 24
    """Cameras that see each target in the camera view."""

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

    @field_validator("date", mode="before")
    @classmethod
    def _calendar_date(cls, value: Any) -> Any:
        if value is None:
            return None
        try:
            date = datetime.datetime.fromisoformat(str(value)).date()
        except ValueError:
            raise ValueError("expected a date as year-month-day, such as 2027-06-01") from None
        if not 1900 <= date.year < 2100:
            raise ValueError("the ephemeris covers the years 1900 to 2099")
        return date

    @property
    def star_epoch(self) -> float | None:
        """The Julian year that proper motions take the stars to: `epoch`, else that of `date`, else None."""
        if self.epoch is not None or self.date is None:
            return self.epoch
        days_since_j2000 = (self.date - datetime.date(2000, 1, 1)).days - 0.5
        return round(2000 + days_since_j2000 / 365.25, 4)

    @property
    def pointing_deg(self) -> tuple[float, float, float]:
        """RA, Dec and roll. SPF stands in until a run has chosen a pointing."""
        pointing = self.pointing or "SPF"
        return POINTINGS_DEG[pointing] if isinstance(pointing, str) else pointing


class CameraSettings(Section):
    """The cameras. The optics and CCDs are PlatoSim 3's (Jannsen et al. 2024)."""

    focal_length_mm: Positive = 247.52
    """With the pixel's size, this gives 15.0 arcsec per pixel on axis."""
    pixel_mm: Positive = 0.018
    """The side of a pixel."""
    field_radius_deg: Annotated[Real, Field(gt=0, le=45)] = 18.8908
    """The radius of one camera's field."""
    radial_distortion: tuple[NonNegative, NonNegative, NonNegative] = (0.32419, 0.0232909, 0.407979)
    """Coefficients of r^2, r^4 and r^6, with r in focal lengths."""
    tangential_distortion: tuple[Real, Real] = (0.000381958, 0.000963902)
    """Coefficients of x and y."""
    prism_distortion: tuple[Real, Real] = (0.00022463, 0.000217599)
    """Shifts in x and y, times r^2."""
    group_tilt_deg: Annotated[Real, Field(ge=0, le=30)] = 9.2
    """The tilt of each camera group from the pointing."""
    cameras_per_group: PositiveCount = 6
    """Cameras in each of the four groups."""
    ccd_origin_mm: tuple[Real, Real] = (1.3, -82.48)
    """A CCD's first column and row, in its own turned frame."""
    ccd_size_px: PositiveCount = 4510
    """A CCD's number of columns, and of rows."""
    exposure_s: Positive = 21.0
    """The length of an exposure, from the paper's Table 1."""
    cadence_s: Positive = 25.0
    """The time from one exposure to the next."""
    zero_point_mag: Annotated[Real, Field(ge=0, le=40)] = 20.62
    """P of a star that gives 1 electron a second; from the authors' code."""
    vignetting: Literal["cos2", "platosim"] = "cos2"
    """The loss of light off axis: cos^2 of the field angle, as in the authors' code, or PlatoSim's law."""
    alignment_file: Path | None = None
    """Each camera's measured tilt and roll, for the view "cameras"; unset: they are drawn."""
    alignment_seed: Seed = 0
    """The seed of that draw."""
    tilt_error_arcmin: Annotated[Real, Field(ge=0, le=15)] = 1.5
    """The rms of a drawn tilt, about each of two axes."""
    roll_error_arcmin: Annotated[Real, Field(ge=0, le=15)] = 3.0
    """The rms of a drawn roll."""
    full_well_e: Annotated[Real, Field(ge=1e5)] | None = None
    """What a pixel holds; PLATO's is 900000. If set, saturation and bleed trails are flagged."""

    @property
    def saturation_e(self) -> float:
        """`vet` and its plan leave out a window with a fuller pixel, even if the run flags none."""
        return float(self.full_well_e or 900_000)

    @model_validator(mode="after")
    def _vignetting_holds(self) -> Self:
        if self.vignetting == "platosim" and self.field_radius_deg > 20:
            raise ValueError("PlatoSim's vignetting ends at 20 deg: lower field_radius_deg, or use cos2")
        return self

    @property
    def pixel_arcsec(self) -> float:
        """The pixel's size on axis, where it is largest."""
        return 206_264.806 * self.pixel_mm / self.focal_length_mm


class NoiseSettings(Section):
    """The noise of a pixel, from the paper's Table 1."""

    background_e_per_px_s: NonNegative = 45.0
    """Zodiacal light."""
    detector_e: Positive = 50.2
    """Read-out, smearing and dark current, per pixel and exposure."""
    quantisation_e: NonNegative = 7.2
    """Quantisation noise, per pixel and exposure."""


class PsfSettings(Section):
    """The point-spread function (PSF)."""

    file: Path | None = None
    """A library in PlatoSim's layout; unset: the built-in model."""
    diffusion_px: Annotated[Real, Field(ge=0.05, le=1)] = 0.2
    """Sigma of the Gaussian charge diffusion."""
    lookup: Literal["nearest", "radial"] = "nearest"
    """How a library serves a target: with its nearest PSF, or interpolated in field angle and turned with
    azimuth, as the built-in model always is."""
    wings: bool = False
    """Extrapolate the PSF beyond its 8 x 8 px, so that every star within `window.radius_px` gives light."""
    wing_slope: Annotated[Real, Field(ge=2.5, le=10, multiple_of=0.5)] = ZEMAX_WING_SLOPE
    """The wings fall as r^-slope, in steps of 0.5. The default is the Zemax PSFs' fall from 2 to 4 px."""
