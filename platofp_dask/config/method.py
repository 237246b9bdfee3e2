"""Settings of the tests and the assignment."""

from typing import Annotated, Literal

from pydantic import Field

from platofp_dask.config.values import (
    Count,
    NonNegative,
    Positive,
    PositiveCount,
    Real,
    Section,
    Seed,
    Share,
    Whole,
)


class WindowSettings(Section):
    """The stars and masks of a window."""

    radius_px: Annotated[Real, Field(gt=0, le=400)] = 10.0
    """Stars this close to a target are its contaminants."""
    ring_px: Annotated[Whole, Field(ge=1, le=5)] = 1
    """What the extended mask adds to the nominal one."""
    max_listed: Annotated[Whole, Field(ge=1, le=100)] = 10
    """Contaminants that are listed and tested; all of them add flux and noise."""
    min_spr: Positive = 1e-9
    """A contaminant with a lower nominal SPR is not listed."""


class ThresholdSettings(Section):
    """The paper's tests."""

    eta_fp: Positive = 7.1
    """A contaminant above this in the nominal flux is a false positive."""
    eta_flux: NonNegative = 3.0
    """A second mask must see the eclipse at this significance."""
    depth_margin_sigma: NonNegative = 3.0
    """It must also see it deeper than the nominal mask does, by this many sigma."""
    eta_centroid: Positive = 10.0
    """The strictest of the paper's conditions on a centroid shift."""


class BudgetSettings(Section):
    """On-board limits per camera, from the paper's Sects. 7.1 and 8.2."""

    flux: Count = 45_400
    """Extended, secondary and tailored fluxes together."""
    nominal_centroids: Count = 7_400
    """Centroids in the nominal mask."""
    extended_centroids: Count = 7_400
    """Centroids in the extended mask."""
    targets: PositiveCount = 80_000
    """Targets measured on board."""
    mask_shapes: PositiveCount = 8_000
    """Distinct masks of all kinds, in one library for all cameras."""
    nominal_flux: Count = 104_850
    """Nominal fluxes, the guest observers' included."""


class AssignSettings(Section):
    """How metrics are assigned."""

    tests: Literal["paper", "calibrated"] = "paper"
    """The tests to plan for: the paper's, or those that `vet` applies, which spare real planets."""
    seed: Seed = 0
    """The seed of the sample of targets, where there are more than the budget."""
    tailored: bool = True
    """False keeps to the paper's masks."""
    binary_share: Share = 0.012
    """The share of stars that really eclipse (Kepler's, from the paper)."""


class ToleranceSettings(Section):
    """What the calibrated tests do not take as known, as rms. `simulate` draws errors of these sizes."""

    position_px: Annotated[Real, Field(ge=0, le=0.5)] = 0.1
    """The displacement of each window, on each axis."""
    psf_width: Annotated[Real, Field(ge=0, le=0.4)] = 0.05
    """The relative error of the PSF's width. Half of its variance is common to a star's windows."""
    flux: Annotated[Real, Field(ge=0, le=1)] = 0.07
    """The relative error of each neighbour's flux."""
    jitter_px: Annotated[Real, Field(ge=0, le=0.1)] = 0.0
    """The pointing error that is left in a one-hour mean, on each axis. It averages down like white noise."""


class CalibrationSettings(Section):
    """How far off a window may be that gives its levels, and so calibrates itself. These are priors.

    They have Student's tails, and a tolerance that is larger takes a prior's place.
    """

    position_px: Annotated[Real, Field(ge=0, le=1)] = 0.18
    """The displacement of the window, on each axis."""
    psf_width: Annotated[Real, Field(ge=0, le=0.4)] = 0.15
    """The relative error of the PSF's width."""
    flux: Annotated[Real, Field(ge=0, le=1)] = 0.2
    """The relative error of each neighbour's flux."""
    target_flux: Annotated[Real, Field(ge=0, le=1)] = 0.07
    """That of the target's."""
    throughput: Annotated[Real, Field(ge=0, le=1)] = 0.03
    """That of all stars' together."""
    background_e: NonNegative = 100.0
    """The background that is left in each pixel, per exposure."""
    pixel_error: Annotated[Real, Field(ge=0, le=1)] = 0.03
    """The relative error of a star's light in each pixel, from the gain and the PSF's shape."""
    stray_light: Annotated[Real, Field(ge=0, le=0.1)] = 3e-4
    """Light of no known star in each pixel, as a share of the target's flux."""


class VetSettings(Section):
    """The calibrated test, and the priors of each source."""

    false_alarm_rate: Annotated[Real, Field(ge=1e-9, le=0.5)] = 0.0027
    """The share of the target's own signals that the test may reject. The default is 3 sigma."""
    sure_probability: Annotated[Real, Field(ge=0.5, lt=1)] = 0.99
    """A signal is `on_target` if the target's probability is above this."""
    planet_share: Share = 0.02
    """The share of targets with a transiting planet. That of binaries is `assign.binary_share`."""
    uncatalogued_share: Share = 0.05
    """Stars that the catalogue lacks for each that it has, down to P = 21. It lacks all fainter ones."""
    far_share: Share = 0.003
    """The share of targets that show the eclipse of a source beyond their window."""
    corrected_depths: Literal["none", "nominal", "both"] = "none"
    """Which depths a pipeline has divided by the target's share of the mask, against contamination."""
    max_pages: Count = 1000
    """With more signals than this, only those of `vet.pages` get a page."""
    pages: tuple[str, ...] = ()
    """The names of signals that get a page in any case."""


class MatchSettings(Section):
    """Signals that share an ephemeris."""

    max_chance: Annotated[Real, Field(gt=0, le=0.1)] = 3e-4
    """The share of unrelated signals that may get a match. The default is about a tenth of what `vet`'s own
    test costs."""
    max_separation_deg: Annotated[Real, Field(ge=0.02, le=180)] = 20.0
    """How far away a parent may be. Ghosts can cross a camera's field."""
    same_star_arcsec: Annotated[Real, Field(ge=0.001, le=15)] = 3.0
    """Rows this close are one star, and never match each other."""


class SimulateSettings(Section):
    """Signals with known sources."""

    n_signals: Annotated[Whole, Field(ge=1, le=1_000_000)] = 1000
    """How many to make."""
    seed: Seed = 0
    """The seed of the events, the instrument's errors and the noise."""
    kinds: tuple[Literal["planet", "target_binary", "neighbour", "uncatalogued", "far"], ...] = Field(
        default=("planet", "target_binary", "neighbour", "uncatalogued"), min_length=1
    )
    """The kinds of source. They come as often as the priors of `vet` say."""
    planet: tuple[Annotated[Real, Field(gt=0, le=1e6)], Positive] | None = None
    """One transit for all planets, as [depth in ppm, duration in h]; unset: a population like Kepler's."""
    levels: bool = True
    """Whether the rows give their levels out of transit, on which `vet` calibrates each window."""
    position_px: Annotated[Real, Field(ge=0, le=1)] | None = None
    """The true displacement of each window, as rms on each axis; unset: `tolerance.position_px`."""
    psf_width: Annotated[Real, Field(ge=0, le=0.4)] | None = None
    """The true scatter of the PSF's width; unset: `tolerance.psf_width`."""
    psf_width_factor: Annotated[Real, Field(ge=0.5, le=2)] = 1.0
    """How much wider than the model all true PSFs are."""
    flux: Annotated[Real, Field(ge=0, le=1)] | None = None
    """The true error of each neighbour's flux; unset: `tolerance.flux`."""
    target_flux: Annotated[Real, Field(ge=0, le=1)] = 0.0
    """The true error of the target's flux."""
    gain: Annotated[Real, Field(ge=0, le=0.2)] = 0.0
    """The rms of the pixels' gains."""
    background_e: Annotated[Real, Field(ge=-1000, le=10_000)] = 0.0
    """The background that is left in each pixel, per exposure."""
    missing_star_share: Share = 0.0
    """The share of targets with a neighbour within 3 px, 3 to 6 mag fainter, that the catalogue lacks."""
    days_since_update: Annotated[Whole, Field(ge=0, le=92)] = 0
    """Observe this long after `field.date`, when aberration has moved the stars in their unchanged masks."""
    span_d: Annotated[Real, Field(ge=2, le=100)] = 20.0
    """With `--series`: the length of the series, which holds about `eclipses.n_transits` events."""
    cadence_s: Annotated[Real, Field(ge=25, le=3600)] = 600.0
    """With `--series`: the time between its rows."""
    imagettes: bool = False
    """With `--series`: give each window's pixels, in place of its metric's readouts."""
    variability: Annotated[Real, Field(ge=0, le=10)] = 1.0
    """With `--series`: a factor on the spots and granulation of the target and two bright neighbours."""
    drift_px_per_d: Annotated[Real, Field(ge=0, le=0.05)] = 0.004
    """With `--series`: each window's steady drift, as rms on each axis."""
    known_jitter_px: Annotated[Real, Field(ge=0, le=0.02)] = 0.0009
    """With `--series`: the hourly jitter that the pointing series tells, by default PlatoSim's."""
