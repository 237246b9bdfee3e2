"""Made-up windows for the test on arrays. Their truth is rendered and measured with plain NumPy."""

import numpy as np
import pandas as pd
from scipy.special import ndtr

from platofp_dask import load_settings
from platofp_dask.catalog.eclipses import load_population
from platofp_dask.localization.evidence import localise
from platofp_dask.localization.experiment import Experiment, SignalWindow
from platofp_dask.localization.priors import make_priors
from platofp_dask.measurement import Measurement
from platofp_dask.vetting.pipeline import vet_signals
from platofp_dask.vetting.provider import DESCRIBED_COLUMNS, Assumptions, Observation, ObservedWindow, Origin
from platofp_dask.vetting.signals import read_signals

ROW, COLUMN = np.divmod(np.arange(36), 6)
FLUX_E = np.array([2e5, 3e4, 8e3, 2e3, 1e3, 6e2, 5e2])
OFFSETS_PX = np.array([[0, 1.4, -1.1, 0.4, -2, 2.2, 0.3], [0, 0.6, 1.5, -1.7, -1, -2, 2.4]])
PLACES_PX = [(2.7, 3.1), (3.3, 2.8), (3.0, 3.4), (2.9, 2.6)]
SQUARE = 0b001100_001100 << 12
RING = 0b011110_011110_011110_011110 << 6
EMPTY_VARIANCE_E2 = 3500.0
# Which readouts each kind of window has.
FLUX, CENTROID, BOTH, NOTHING = np.array([[1, 1, 0, 0], [1, 0, 1, 1], [1, 1, 1, 1], [1, 0, 0, 0]], bool)
KNOWN = {"tolerance": {"position_px": 0, "psf_width": 0, "flux": 0}}
POPULATION = load_population(load_settings().eclipses)


def psf(x_px, y_px, ln_width):
    """A core and a halo, both Gaussian."""
    images = 0
    for share, sigma_px in ((0.9, 0.5), (0.1, 1.1)):
        x, y = (
            np.diff(ndtr((np.arange(7) - at[:, None]) / sigma_px / np.exp(ln_width))) for at in (x_px, y_px)
        )
        images += share * x[:, COLUMN] * y[:, ROW]
    return images


def pixels_of(mask):
    return 1.0 * (mask >> np.arange(36) & 1)


def levels_of(image_e, second):
    nominal, second = pixels_of(SQUARE), pixels_of(second)
    centroid = [(second * image_e) @ (axis + 0.5) / (second @ image_e) for axis in (COLUMN, ROW)]
    return np.array([nominal @ image_e, second @ image_e, *centroid])


def window(
    source=0,
    depth=0.01,
    *,
    place=0,
    used=BOTH,
    second=RING,
    n_exposures=5000,
    random=None,
    moved_px=(0, 0),
    ln_width=0,
    flux_factor=1,
    more_e=0,
    has_levels=False,
    quarter=1,
):
    """`source` is a star's number, an offset from the target, or an image. There is noise with `random`."""
    at_px = np.array(PLACES_PX[place % 4])[:, None]
    true_px = at_px + np.array(moved_px)[:, None]
    stars_e = (FLUX_E * flux_factor)[:, None] * psf(*(OFFSETS_PX + true_px), ln_width)
    if np.ndim(source) == 0:
        source_e = stars_e[source]
    elif len(source) == 2:
        source_e = 1e3 * psf(*(np.array(source)[:, None] + true_px), ln_width)[0]
        more_e = more_e + source_e
    else:
        source_e = source
    before_e = stars_e.sum(axis=0) + more_e
    during_e = before_e - depth * source_e
    if random:
        during_e = random.normal(during_e, np.sqrt((before_e + EMPTY_VARIANCE_E2) / n_exposures))
    levels = levels_of(before_e, second)
    readouts = (levels_of(during_e, second) - levels) / np.r_[-levels[:2], 1, 1]
    blank = np.full(4, np.nan)
    measured = Measurement(
        np.where(used, readouts, np.nan), blank, np.where(used & has_levels, levels, np.nan), n_exposures
    )
    catalogue = (np.arange(100, 107), *(OFFSETS_PX + at_px), FLUX_E, 2e5 * 10**4.4, np.eye(2))
    masks = (pixels_of(SQUARE), pixels_of(second))
    return SignalWindow(
        psf, 6, *catalogue, EMPTY_VARIANCE_E2, *masks, measured, unit=place + 1, quarter=quarter
    )


def imagette(source, depth, random, **truth):
    """Each pixel is a readout."""
    its = window(source, depth, has_levels=True, **truth)
    stars_px = OFFSETS_PX + np.c_[[2.7, 3.1]] + np.array(truth["moved_px"])[:, None]
    stars_e = FLUX_E[:, None] * psf(*stars_px, truth["ln_width"]) * random.normal(1, 0.02, (7, 36))
    before_e = stars_e.sum(axis=0)
    variance_e2 = (before_e + EMPTY_VARIANCE_E2) / 7e4
    loss_e = random.normal(depth * stars_e[source], np.sqrt(variance_e2))
    flux_e = before_e @ its.nominal
    blank = np.full(3, np.nan)
    variances = np.r_[variance_e2 @ its.nominal / flux_e**2, blank, variance_e2]
    readouts = np.r_[loss_e @ its.nominal / flux_e, blank, loss_e]
    levels = np.r_[flux_e, blank, before_e]
    return its._replace(
        measured=Measurement(readouts, np.sqrt(variances), levels, covariance=np.diag(variances))
    )


def crowded(its, n_stars, flux_e, random):
    """The window with more catalogued stars, whose ids count from 200. Their light is not in its levels."""
    x_px, y_px = random.uniform(0, 6, (2, n_stars))
    return its._replace(
        source_id=np.r_[its.source_id, 200 + np.arange(n_stars)],
        x_px=np.r_[its.x_px, x_px],
        y_px=np.r_[its.y_px, y_px],
        flux_e=np.r_[its.flux_e, flux_e * random.uniform(1, 3, n_stars)],
    )


def experiment(*windows):
    return Experiment(list(windows), stars_per_px2=0.1)


def localised(experiments, settings=None, shown=frozenset()):
    settings = load_settings(settings)
    return localise(experiments, make_priors(settings, POPULATION), settings, shown)


class GivenExperiments:
    """A provider, its one task and a cluster all in one, for experiments that are made already."""

    def __init__(self, experiments, settings):
        self.experiments = experiments
        self.settings = settings

    def find_targets(self, rows):
        return rows

    def tasks(self, signals, rows):
        self.signals = signals
        return [self], []

    def origin(self):
        return Origin(unit="group")

    def read_stars(self):
        return None

    def observe(self, signals, stars):
        def describe(ids):
            return pd.DataFrame(
                {"source_id": ids, "ra": 95 + ids / 3e3} | dict.fromkeys(DESCRIBED_COLUMNS[1:], 0.0)
            )

        assumptions = Assumptions(self.settings, make_priors(self.settings, POPULATION), 15.0, describe)
        observations = []
        for signal in signals:
            its = self.experiments[signal.number - self.signals[0].number]
            windows = [ObservedWindow(one.quarter, one.unit, measured=one.measured) for one in its.windows]
            observations.append(Observation(signal, windows, its, assumptions))
        return observations

    def stream(self, title, function, tasks, *_):
        return map(function, tasks)


def verdicts(*experiments, settings=None, **columns):
    """What `vet` makes of these experiments. Its signals count from 0."""
    names = [f"s{n}" for n in range(len(experiments))]
    table = pd.DataFrame({"signal": names, "source_id": 100, "depth_ppm": 900, "duration_h": 3} | columns)
    given = GivenExperiments(experiments, load_settings(settings))
    found = vet_signals(read_signals(table), given, given)
    return found._replace(signals=found.signals.reset_index(drop=True))
