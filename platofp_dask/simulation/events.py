"""One simulated target: its windows as they really are, the events in them, and what they measure.

The true windows differ from the run's, since the catalogue and the instrument are a little off. Start at
`simulate_target`.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from platofp_dask.config import Settings
from platofp_dask.instrument.pointing import cameras_per_unit
from platofp_dask.instrument.psf import PsfTable
from platofp_dask.localization import priors
from platofp_dask.localization.priors import UNCATALOGUED_RADIUS_PX
from platofp_dask.response import widened
from platofp_dask.simulation.camera import COLUMN, Camera, errors, levels, measure, pixels_of
from platofp_dask.vetting.signals import ERRORS, LEVELS, READOUT_UNITS, READOUTS
from platofp_dask.window.metrics import CARRIED_METRICS
from platofp_dask.window.pixels import N_PIXELS, render
from platofp_dask.window.records import Population

_MISSING_RADIUS_PX = 3.0
_MISSING_FAINTER_MAG = (3, 6)
_NUDGE_PX = 0.02


class Frame(NamedTuple):
    """One of the target's windows, as the catalogue has it. The target is the first star."""

    psf: PsfTable
    source_id: np.ndarray
    x_px: np.ndarray
    y_px: np.ndarray
    flux_e: np.ndarray
    zero_mag_e: float
    sky_to_px: np.ndarray
    metric: str
    mask_nom: int
    mask_second: int


class TrueWindow(NamedTuple):
    """The stars are the target's catalogued ones, those that are hidden, and last any that is missing."""

    psf: PsfTable
    x_px: np.ndarray
    y_px: np.ndarray
    flux_e: np.ndarray
    gain: np.ndarray  # [pixel]
    background_e: float

    def images_e(self, x_px: float = 0.0, y_px: float = 0.0) -> np.ndarray:
        """[star, pixel], once the stars have moved by this much."""
        return self.gain * render(self.psf, self.x_px + x_px, self.y_px + y_px, self.flux_e)

    def slopes_e(self) -> np.ndarray:
        """The change of `images_e` for a motion of one pixel, as [x or y, star, pixel]."""
        steps_px = _NUDGE_PX * np.eye(2)
        return np.array([self.images_e(*step) - self.images_e(*-step) for step in steps_px]) / (2 * _NUDGE_PX)


def catalogued_ids(frames: list[Frame]) -> np.ndarray:
    """The target, and the neighbours in any of its windows."""
    return np.r_[frames[0].source_id[0], np.unique(np.concatenate([frame.source_id[1:] for frame in frames]))]


def places_within(
    n_stars: int, random: np.random.Generator, radius_px: float = UNCATALOGUED_RADIUS_PX
) -> np.ndarray:
    """Random offsets from the target, as [east or north, star]."""
    distance_px = radius_px * np.sqrt(random.random(n_stars))
    angle = random.uniform(0, 2 * np.pi, n_stars)
    return distance_px * np.array([np.sin(angle), np.cos(angle)])


def true_windows(
    frames: list[Frame], hidden: np.ndarray, settings: Settings, random: np.random.Generator
) -> list[TrueWindow]:
    """Draw the errors that `simulate.*` asks for. `hidden` has more stars: east px, north px and P."""
    asked = settings.simulate
    tolerance = settings.tolerance
    position_px = tolerance.position_px if asked.position_px is None else asked.position_px
    psf_width = tolerance.psf_width if asked.psf_width is None else asked.psf_width
    flux = tolerance.flux if asked.flux is None else asked.flux

    ids = catalogued_ids(frames)
    flux_factor = random.lognormal(0, np.r_[asked.target_flux, np.full(len(ids) - 1, flux)], len(ids))
    common_width, *own_widths = random.lognormal(0, psf_width / np.sqrt(2), 1 + len(frames))
    offsets_px = np.hstack([hidden[:2], places_within(1, random, _MISSING_RADIUS_PX)])
    missing_share = 10 ** (-0.4 * random.uniform(*_MISSING_FAINTER_MAG))
    if random.random() >= asked.missing_star_share:
        missing_share = 0.0

    windows = []
    for frame, own_width in zip(frames, own_widths, strict=True):
        stars = np.zeros((3, len(ids)))  # those of other windows stay dark
        places = np.r_[0, 1 + ids[1:].searchsorted(frame.source_id[1:])]
        stars[:, places] = frame.x_px, frame.y_px, frame.flux_e * flux_factor[places]
        positions_px = np.hstack([stars[:2], stars[:2, :1] + frame.sky_to_px @ offsets_px])
        x_px, y_px = positions_px + random.normal(0, position_px, (2, 1))
        flux_e = np.r_[stars[2], frame.zero_mag_e * 10 ** (-0.4 * hidden[2]), missing_share * frame.flux_e[0]]
        psf = widened(frame.psf, asked.psf_width_factor * common_width * own_width)
        gain = random.normal(1, asked.gain, N_PIXELS)
        windows.append(TrueWindow(psf, x_px, y_px, flux_e, gain, asked.background_e))
    return windows


# The priors make events rare. All are made more frequent alike, until the commonest comes this often.
_EVENTS_PER_STAR = 0.5
_FAR = -1


class Events(NamedTuple):
    kind: np.ndarray
    source: np.ndarray  # a place among the catalogued stars and then the uncatalogued ones, or _FAR
    depth_ppm: np.ndarray
    duration_h: np.ndarray


class DrawnSignal(NamedTuple):
    rows: list[dict[str, Any]]  # one for each frame
    windows: list[TrueWindow]
    is_there: np.ndarray  # which of the windows' stars
    source: int


def simulate_target(
    frames: list[Frame],
    stars_per_px2: float,
    population: Population,
    settings: Settings,
    random: np.random.Generator,
) -> Iterator[DrawnSignal]:
    """The signals of one target that reach the FP threshold."""
    ids = catalogued_ids(frames)
    events, hidden = _draw_events(len(ids), stars_per_px2, population, settings, random)
    if not len(events.kind):
        return
    windows = true_windows(frames, hidden, settings, random)
    images_e = np.array([window.images_e() for window in windows])
    slopes_e = np.zeros((len(windows), 2, *images_e.shape[1:]))
    if settings.tolerance.jitter_px:
        slopes_e = np.array([window.slopes_e() for window in windows])
    camera = Camera(settings, random)
    nominal = np.array([pixels_of(frame.mask_nom) for frame in frames])

    for kind, source, depth_ppm, duration_h in zip(*events, strict=True):
        # A hidden star is there only in its own event, since many more are drawn than a target has.
        is_there = np.ones(images_e.shape[1], bool)
        is_there[len(ids) : -1] = False
        is_there[source] = True
        before_e = is_there @ images_e + settings.simulate.background_e
        source_e = _far_light_e(before_e, nominal, random) if source == _FAR else images_e[:, source]
        loss_e = 1e-6 * depth_ppm * source_e
        n_exposures = float(camera.n_exposures(duration_h, cameras_per_unit(settings)))
        jitter_e = camera.jitter_px(duration_h) * (is_there @ slopes_e)
        variance_e2 = (camera.variance_e2(before_e) * nominal).sum() / n_exposures
        variance_e2 += ((jitter_e @ nominal[..., None]) ** 2).sum()
        if (loss_e * nominal).sum() <= settings.thresholds.eta_fp * np.sqrt(variance_e2):
            continue
        truth = {
            "duration_h": duration_h,
            "n_transits": settings.eclipses.n_transits,
            "true_source_id": ids[source] if 0 <= source < len(ids) else None,
            "true_kind": kind,
            "true_depth_ppm": depth_ppm,
        }
        rows = [
            _readouts(frame, before_e[n], loss_e[n], jitter_e[n], camera, n_exposures) | truth
            for n, frame in enumerate(frames)
        ]
        yield DrawnSignal(rows, windows, is_there, source)


def _draw_events(
    n_stars: int,
    stars_per_px2: float,
    population: Population,
    settings: Settings,
    random: np.random.Generator,
) -> tuple[Events, np.ndarray]:
    """The events, and the uncatalogued stars among their sources as [east px, north px, P]."""
    p_mag, per_star = priors.uncatalogued_magnitudes(settings)
    n_missing = per_star.sum() * stars_per_px2 * np.pi * priors.UNCATALOGUED_RADIUS_PX**2
    shares = {"planet": settings.vet.planet_share}
    shares |= dict.fromkeys(("target_binary", "neighbour", "uncatalogued"), settings.assign.binary_share)
    shares["far"] = settings.vet.far_share
    shares = {kind: share if kind in settings.simulate.kinds else 0.0 for kind, share in shares.items()}
    per_host = _EVENTS_PER_STAR * np.array(list(shares.values())) / (max(shares.values()) or 1)
    counts = random.poisson(per_host * [1, 1, n_stars - 1, n_missing, 1])
    n_planets, n_own, n_neighbours, n_hidden, n_far = counts
    kind = np.repeat(list(shares), counts)

    neighbours = random.integers(1, max(n_stars, 2), n_neighbours)
    source = np.r_[
        np.zeros(n_planets + n_own, int), neighbours, n_stars + np.arange(n_hidden), np.full(n_far, _FAR)
    ]
    eclipse = random.integers(len(population.depth_ppm), size=len(source))
    depth_ppm = population.depth_ppm[eclipse]
    duration_h = population.duration_h[eclipse]
    depth_ppm[:n_planets], duration_h[:n_planets] = settings.simulate.planet or draw_planets(
        n_planets, random
    )
    depth_ppm[kind == "far"] = _draw_depths_ppm(priors.FAR_DEPTHS_PPM, n_far, random).clip(max=10_000)
    hidden_p_mag = random.choice(p_mag, n_hidden, p=per_star / per_star.sum())
    return Events(kind, source, depth_ppm, duration_h), np.vstack(
        [places_within(n_hidden, random), hidden_p_mag]
    )


def draw_planets(n_planets: int, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Depths in ppm, and durations in hours."""
    median_h, sigma = priors.PLANET_DURATION_H
    depth_ppm = _draw_depths_ppm(priors.PLANET_DEPTHS_PPM, n_planets, random)
    return depth_ppm, random.lognormal(np.log(median_h), sigma, n_planets)


def _draw_depths_ppm(
    laws: tuple[tuple[float, float, float], ...], n_events: int, random: np.random.Generator
) -> np.ndarray:
    weights, medians_ppm, sigmas = np.array(laws).T
    law = random.choice(len(weights), n_events, p=weights)
    return random.lognormal(np.log(medians_ppm[law]), sigmas[law]).clip(max=1e6)


def _far_light_e(before_e: np.ndarray, nominal: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Light that is even, or along a column, in all windows or in one. It matches that in a nominal mask."""
    light = np.ones_like(before_e)
    if random.random() < 0.5:
        brightest = (before_e * nominal).argmax(axis=1)
        light *= COLUMN[brightest, None] == COLUMN
    window = random.integers(len(light))
    if random.random() < 0.5:
        light[np.arange(len(light)) != window] = 0
    return light * (before_e[window] @ nominal[window]) / (light[window] @ nominal[window])


def _readouts(
    frame: Frame,
    before_e: np.ndarray,
    loss_e: np.ndarray,
    jitter_e: np.ndarray,
    camera: Camera,
    n_exposures: float,
) -> dict[str, float]:
    """As in the paper, the light out of transit is taken as known."""
    during_e = camera.stack(before_e - loss_e, n_exposures) + camera.random.normal(size=2) @ jitter_e
    noise_e = np.vstack([np.diag(np.sqrt(camera.variance_e2(before_e) / n_exposures)), jitter_e])

    def in_mask(mask: np.ndarray) -> np.ndarray:
        """The values, errors and levels of its flux, x and y."""
        return np.array(
            [measure(before_e, during_e, mask)[0], errors(before_e, noise_e, mask), levels(before_e, mask)]
        )

    found = np.full((3, len(READOUTS)), np.nan)
    nominal = in_mask(pixels_of(frame.mask_nom))
    found[:, 0] = nominal[:, 0]
    metric = CARRIED_METRICS.get(frame.metric)
    if metric and metric.mask == "nom":
        found[:, 2:] = nominal[:, 1:]
    elif metric:  # a centroid comes with its mask's flux
        n_readouts = 3 if metric.kind == "centroid" else 1
        found[:, 1 : 1 + n_readouts] = in_mask(pixels_of(frame.mask_second))[:, :n_readouts]
    row = dict(zip(READOUTS + ERRORS, (found[:2] / READOUT_UNITS).ravel(), strict=True))
    if camera.settings.simulate.levels:
        row |= zip(LEVELS, found[2], strict=True)
    return row
