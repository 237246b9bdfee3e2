"""What one window shows of one signal: the record that every provider makes, and that the test takes.

A window's *readouts* are, in this order, the depth in the nominal mask, the depth in the second mask, the
centroid's shift in x and in y, and then, if the pixels came down, the difference image: each pixel's loss in
electrons, row by row. Depths are shares of the mask's flux, and shifts are in px. Its *levels* are the same
quantities out of transit. NaN always means "not measured".
"""

import enum
import math
from typing import NamedTuple

import numpy as np


class BinnedCurve(NamedTuple):
    """Both masks' relative change of flux and the centroid's in px, as [bin, readout], and their fits."""

    from_middle_h: np.ndarray
    change: np.ndarray
    fit: np.ndarray


class SingleEvents(NamedTuple):
    """The light curve's depth in each event. An event that a gap cuts in two is listed twice."""

    event_d: np.ndarray
    depth: np.ndarray  # as a share of the light curve's level
    depth_error: np.ndarray


class SeriesCurves(NamedTuple):
    """What a page shows of a window's series. It is binned, so it is small whatever the series' length."""

    folded: BinnedCurve
    event_curves: dict[float, BinnedCurve]  # by the event's time: all, or some spread over the series
    events: SingleEvents
    difference_e: np.ndarray  # each pixel's loss; empty if there are no pixels
    difference_error_e: np.ndarray


class MeanDepth(NamedTuple):
    """The mean of some events' depths in the light curve. Its error allows for their scatter."""

    depth: float = math.nan
    error: float = math.nan
    n_events: int = 0


class Secondary(NamedTuple):
    """The strongest dip within some range of phases."""

    phase: float = math.nan
    dip: MeanDepth = MeanDepth()
    n_phases: float = 1  # that range in durations, which is the trials factor


class Wave(NamedTuple):
    """The light that is lost twice in each orbit, between the events. Both are means over single orbits."""

    cosine: MeanDepth = MeanDepth()  # positive if the star is faintest at the phases 0 and 0.5
    sine: MeanDepth = MeanDepth()


class Eclipses(NamedTuple):
    """What tells a planet from a binary, from all of a signal's light curves. Depths are still diluted."""

    period_d: float  # as measured, which may not be as stated
    duration_h: float
    primary: MeanDepth
    odd: MeanDepth
    even: MeanDepth
    secondaries: tuple[Secondary, ...]  # at phase 0.5, and any that the search found
    fold: np.ndarray  # [time from mid-event in durations, depth or its error; bin]
    exposure: float  # in durations
    sampling_contrast: float  # 0 if exposures fall alike in odd and even events, and at most 1
    wave: Wave
    n_windows: int  # whose light curves these are
    is_mended: bool = False  # the period or the duration is not the stated one


class SeriesSummary(NamedTuple):
    """How a time series was measured. The test does not need it: it is for measured.csv and the page."""

    n_transits: int
    n_rows: int  # as given
    n_blank: int  # rows that lack a time or a value, or are flagged
    n_outliers: int
    knot_spacing_d: float  # of the trend
    curves: SeriesCurves | None  # only for a signal that gets a page
    eclipses: Eclipses | None = None  # the same in all of the signal's windows
    n_noise_epochs: float = math.nan  # likewise: independent epochs with no event, which gave the noise


class Need(enum.IntEnum):
    """What a sure verdict needs, in the order in which it is asked."""

    SCENE = 1  # out of transit, the window looks like the catalogue's stars
    EVENT = 2  # light is lost at the given times, and by more than noise
    AGREEMENT = 3  # the events, windows and quarters tell the same story


class Caveat(NamedTuple):
    """Something amiss in the data. Unless it was repaired, the signal is undecided, with `text` as reason."""

    need: Need
    text: str  # whole sentences for the user: the cause, and the remedy or what was done about it
    is_repaired: bool = False  # the verdict then stands, and the text follows its reason


class Measurement(NamedTuple):
    """One window's readouts y, their noise, and its levels.

    The nominal depth is always needed. With a difference image so is the `covariance` of all readouts. For
    pixels with independent errors e it is W diag(e^2) W', where W has the four rows of
    `response.readout_weights` above the identity matrix, and y is W times the difference image.
    """

    readouts: np.ndarray
    errors: np.ndarray  # of each readout by itself; NaN leaves it to the noise model
    levels: np.ndarray  # out of transit: both masks' electrons, the centroid, and each pixel's electrons
    n_exposures: float = math.nan  # in transit, on all of the window's cameras, for the noise model
    # The noise as it was measured, in place of the model's.
    covariance: np.ndarray | None = None  # [readout, readout]: the part that is the window's own
    common_modes: np.ndarray | None = None  # [mode, readout]: one sigma of each noise that windows share
    # For depths that came corrected for contamination: the target's shares by which that was undone, or NaN.
    assumed_shares: np.ndarray | None = None
    series: SeriesSummary | None = None  # if it was measured in a time series
    unscaled_fluxes: tuple[float, float] | None = None  # the masks' levels, if their unit is not known
    caveats: tuple[Caveat, ...] = ()  # any one window's count for the whole signal
