"""What the test takes: a signal's windows, as the catalogue has them and as they were measured.

A window may have any size. Images and masks are flat, row by row, and pixel i spans [i, i + 1).
`Measurement` says what its readouts and levels are.

One signal's arrays are too small to keep NumPy busy, so the test works on a `SignalBatch` of signals, whose
windows are stacked along the first axis of every array.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
from scipy.sparse import csr_array

from platofp_dask.instrument.psf import PsfTable
from platofp_dask.measurement import Caveat, Measurement
from platofp_dask.response import N_READOUTS, NOMINAL_DEPTH, readout_noise, readout_weights, widened
from platofp_dask.window.pixels import render

# Tuned constants. Among 300 signals with no slips, doubling any but the third moved nothing.
# So many stars with most light in the masks are always tried: the target, and the paper's ten contaminants.
N_ALWAYS_TRIED = 11
# No more stars are tried than this. Chosen for speed.
MAX_CANDIDATES = 48
# Where there are more, so many places go to the stars that fit the data best. Assumed: half of them. More
# would crowd out bright stars.
_N_BY_FIT = 24
# Another star is tried if this many times its light in the nominal mask would do. Assumed, to be generous.
_LIGHT_MARGIN = 10.0

# A batch holds about this many windows times readouts squared, so that its arrays fit the processor's cache.
_BATCH_SIZE = 64 * N_READOUTS**2
_RIDGE = 1e-10  # keeps the pixels' covariance invertible


class Psf(Protocol):
    """How a window sees stars."""

    def __call__(self, x_px: np.ndarray, y_px: np.ndarray, ln_width: float) -> np.ndarray:
        """Images [star, pixel] of stars of unit flux, under a PSF that is exp(ln_width) times as wide."""
        ...


class TablePsf:
    """PLATO's tabulated PSF. Each width is prepared when first needed, so windows should share this."""

    def __init__(self, table: PsfTable) -> None:
        self._tables = {0: table}

    def __call__(self, x_px: np.ndarray, y_px: np.ndarray, ln_width: float) -> np.ndarray:
        key = round(1e6 * ln_width)
        if key not in self._tables:
            self._tables[key] = widened(self._tables[0], math.exp(key / 1e6))
        return render(self._tables[key], x_px, y_px, np.ones(len(x_px)))


class SignalWindow(NamedTuple):
    """One window. The arrays of stars begin with the target, and positions count from the corner."""

    psf: Psf
    n_columns: int
    source_id: np.ndarray
    x_px: np.ndarray
    y_px: np.ndarray
    flux_e: np.ndarray  # each star's whole light, in the unit of the levels: for PLATO, e- in one exposure
    zero_mag_e: float  # the same of a star of P = 0
    sky_to_px: np.ndarray  # [x or y, east or north]: what a step of one pixel on the sky does
    empty_variance_e2: float  # of one exposure of a pixel with no star
    nominal: np.ndarray  # 1 inside the mask, and 0 outside
    second: np.ndarray  # with pixels, it serves only the page and the check for an impossible shift
    measured: Measurement
    unit: int = 0  # the group or camera
    quarter: int = 0


def has_pixels(window: SignalWindow) -> bool:
    return len(window.measured.readouts) > N_READOUTS


class Experiment(NamedTuple):
    """All windows that measured one signal."""

    windows: list[SignalWindow]
    stars_per_px2: float  # catalogued ones around the target, which say how many are missing
    n_noise_epochs: float = math.inf  # independent samples behind the covariances; infinite if they are known


def caveats_of(experiment: Experiment) -> tuple[Caveat, ...]:
    """Those of all its windows, each once."""
    return tuple(dict.fromkeys(its for window in experiment.windows for its in window.measured.caveats))


@dataclass(frozen=True)
class SignalBatch:
    """Several signals, and the stars that are tried as their sources, with the target first.

    A signal's stars have the same order in all its windows. A star that a window lacks has no flux there.
    """

    experiments: list[Experiment]
    source_id: np.ndarray  # [signal, star]
    n_stars: np.ndarray  # [signal]; the rest is padding
    x_px: np.ndarray  # [window, star]
    y_px: np.ndarray
    flux_e: np.ndarray
    other_e: np.ndarray  # [window, pixel]: the light of the stars that are not tried

    @cached_property
    def windows(self) -> list[SignalWindow]:
        return [window for experiment in self.experiments for window in experiment.windows]

    @cached_property
    def first(self) -> np.ndarray:
        """Each signal's first window, and then the number of windows."""
        return np.cumsum([0, *(len(experiment.windows) for experiment in self.experiments)])

    @cached_property
    def signal(self) -> np.ndarray:
        """The signal of each window."""
        return np.repeat(np.arange(len(self.experiments)), np.diff(self.first))

    @cached_property
    def readouts(self) -> np.ndarray:
        return padded([window.measured.readouts for window in self.windows], np.nan)

    @cached_property
    def is_pixel(self) -> np.ndarray:
        """[window, pixel]: false where a small window is padded."""
        return padded([np.ones(len(window.nominal)) for window in self.windows]) > 0

    @cached_property
    def sky_to_px(self) -> np.ndarray:
        return np.array([window.sky_to_px for window in self.windows])

    @cached_property
    def n_noise_epochs(self) -> np.ndarray:
        """Of each signal."""
        return np.array([experiment.n_noise_epochs for experiment in self.experiments])

    def by_signal(self, values: np.ndarray) -> np.ndarray:
        """The sum over each signal's windows: [window, ...] becomes [signal, ...]."""
        if len(self.windows) == len(self.experiments):
            return values
        sums = self._windows_of_signals @ values.reshape(len(values), -1)
        return sums.reshape(len(sums), *values.shape[1:])

    @cached_property
    def _windows_of_signals(self) -> csr_array:
        """[signal, window]: 1 for a signal's own. Its product is 20 times as fast as `np.add.reduceat`."""
        places = np.arange(len(self.windows))
        return csr_array((np.ones(len(places), int), places, self.first))

    def render(self, x_px: np.ndarray, y_px: np.ndarray, ln_width: np.ndarray) -> np.ndarray:
        """Images [window, ..., pixel] of stars of unit flux at positions [window, ...]."""
        images = np.zeros((len(x_px), x_px[0].size, self.is_pixel.shape[1]))
        for n, window in enumerate(self.windows):
            images[n, :, : len(window.nominal)] = window.psf(x_px[n].ravel(), y_px[n].ravel(), ln_width[n])
        return images.reshape(*x_px.shape, -1)


def padded(arrays: list[np.ndarray], fill: float = 0.0, least: int = 0) -> np.ndarray:
    """Arrays of different shapes as one, whose last axis has at least `least` entries."""
    shape = np.max([array.shape for array in arrays], axis=0)
    shape[-1] = max(shape[-1], least)
    stacked = np.full((len(arrays), *shape), fill, arrays[0].dtype)
    for n, array in enumerate(arrays):
        stacked[n][tuple(slice(length) for length in array.shape)] = array
    return stacked


def batches(experiments: list[Experiment]) -> Iterator[SignalBatch]:
    start = 0
    size = 0
    for stop, experiment in enumerate(experiments, 1):
        size += sum(len(window.measured.readouts) ** 2 for window in experiment.windows)
        if size >= _BATCH_SIZE or stop == len(experiments):
            yield make_batch(experiments[start:stop])
            start = stop
            size = 0


def make_batch(experiments: list[Experiment]) -> SignalBatch:
    source_ids = []
    stars = []
    other_e = []
    for experiment in experiments:
        windows = experiment.windows
        images_e = [window.flux_e[:, None] * window.psf(window.x_px, window.y_px, 0.0) for window in windows]
        source_id = np.unique(np.concatenate([window.source_id for window in windows]))
        places = [source_id.searchsorted(window.source_id) for window in windows]
        tried = _candidates(windows, places, images_e, len(source_id))
        source_ids.append(source_id[tried])
        slot_of = np.full(len(source_id), -1)
        slot_of[tried] = np.arange(len(tried))
        for window, place, image_e in zip(windows, places, images_e, strict=True):
            slots = slot_of[place]
            is_tried = slots >= 0
            its_stars = np.zeros((3, len(tried)))
            its_stars[:, slots[is_tried]] = np.array([window.x_px, window.y_px, window.flux_e])[:, is_tried]
            stars.append(its_stars)
            other_e.append(image_e[~is_tried].sum(axis=0))
    x_px, y_px, flux_e = padded(stars, least=N_ALWAYS_TRIED).swapaxes(0, 1)
    n_stars = np.array([len(its) for its in source_ids])
    return SignalBatch(
        experiments, padded(source_ids, least=N_ALWAYS_TRIED), n_stars, x_px, y_px, flux_e, padded(other_e)
    )


def _candidates(
    windows: list[SignalWindow], places: list[np.ndarray], images_e: list[np.ndarray], n_stars: int
) -> np.ndarray:
    """Which of a signal's stars are tried, in the order of their share of the masks' light.

    They are the strongest, those that have light enough for the depth, and those that the data point to: the
    stars whose eclipse, at the best depth up to 1, gains at least half as much chi-square as any star's.

    For each window, `places` has its stars' numbers among the signal's, and `images_e` their [star, pixel].
    """
    light = np.zeros(n_stars)
    could_be = np.zeros(n_stars, bool)
    for window, place, image_e in zip(windows, places, images_e, strict=True):
        nominal_share = _shares(image_e @ window.nominal)
        light[place] += nominal_share + _shares(image_e @ (window.second + has_pixels(window)))
        could_be[place] |= _LIGHT_MARGIN * nominal_share > abs(window.measured.readouts[NOMINAL_DEPTH])
    light[places[0][0]] = np.inf
    order = np.argsort(-light, kind="stable")
    is_strong = (np.arange(n_stars) < N_ALWAYS_TRIED) & (light[order] > 0)
    is_tried = is_strong | could_be[order]
    if is_tried.sum() <= MAX_CANDIDATES and not any(map(has_pixels, windows)):
        return order[is_tried]

    # Pixels may show a star that the nominal mask hardly sees, and in a crowd the source may be a faint one.
    with_data, with_itself = np.zeros((2, n_stars))
    for window, place, image_e in zip(windows, places, images_e, strict=True):
        products = _matched_filters(window, image_e)
        with_data[place] += products[0]
        with_itself[place] += products[1]
    depth = (with_data / (with_itself + 1e-300)).clip(0, 1)
    gain = (2 * depth * with_data - depth**2 * with_itself)[order]  # in chi-square, over no event
    best = np.argsort(-gain, kind="stable")[:_N_BY_FIT]
    is_best = np.isin(np.arange(n_stars), best) & (gain > gain.max() / 2)
    is_tried &= ~is_best
    return order[is_best | (is_tried & (np.cumsum(is_tried) <= MAX_CANDIDATES - is_best.sum()))]


def _matched_filters(window: SignalWindow, images_e: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """t' C^-1 y and t' C^-1 t of each star, in the planned window. Masks' readouts count as independent."""
    measured = window.measured
    if has_pixels(window):
        assert measured.covariance is not None
        used = N_READOUTS + np.flatnonzero(~np.isnan(measured.readouts[N_READOUTS:]))
        templates = images_e[:, used - N_READOUTS]
        noise = measured.covariance[np.ix_(used, used)]
        filters = np.linalg.solve(noise + _RIDGE * noise.max() * np.eye(len(used)), templates.T).T
    else:
        total_e = images_e.sum(axis=0)
        weights = readout_weights(total_e, window.nominal, window.second, window.n_columns)
        modelled = (
            np.diagonal(readout_noise(weights, total_e + window.empty_variance_e2)) / measured.n_exposures
        )
        variance = np.where(np.isnan(measured.errors), modelled, measured.errors**2)
        used = np.flatnonzero(~np.isnan(measured.readouts) & (variance > 0))
        templates = images_e @ weights[used].T
        filters = templates / variance[used]
    return filters @ measured.readouts[used], (filters * templates).sum(axis=1)


def _shares(light_e: np.ndarray) -> np.ndarray:
    return light_e / (light_e.sum() or 1)
