"""One simulated target: an instrument that is a little off, and the events that it detects."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from platofp_dask.config import Settings
from platofp_dask.instrument.psf_table import PsfTable
from platofp_dask.instrument.views import cameras_per_unit
from platofp_dask.simulation.camera import Camera, errors, measure, pixels_of
from platofp_dask.vetting import priors
from platofp_dask.vetting.signals import ERRORS, READOUT_UNITS, READOUTS
from platofp_dask.window.calibrated.tolerance import widened
from platofp_dask.window.metrics import CARRIED_METRICS
from platofp_dask.window.pixels import render
from platofp_dask.window.records import Population

# The priors make events rare. All are made more frequent alike, until the commonest comes this often.
_EVENTS_PER_STAR = 0.5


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


class Events(NamedTuple):
    kind: np.ndarray
    source: np.ndarray  # a place among the catalogued stars, and then the uncatalogued ones
    depth_ppm: np.ndarray
    duration_h: np.ndarray


def simulate_target(
    frames: list[Frame],
    stars_per_px2: float,
    population: Population,
    settings: Settings,
    random: np.random.Generator,
) -> Iterator[list[dict[str, Any]]]:
    """The signals of one target that reach the FP threshold. Each has a row for each frame."""
    ids = np.r_[frames[0].source_id[0], np.unique(np.concatenate([frame.source_id[1:] for frame in frames]))]
    events, hidden = _draw_events(len(ids), stars_per_px2, population, settings, random)
    if not len(events.kind):
        return
    images_e = _true_images(frames, ids, hidden, settings, random)
    camera = Camera(settings, random)
    nominal = np.array([pixels_of(frame.mask_nom) for frame in frames])
    catalogued_e = images_e[:, : len(ids)].sum(axis=1)
    n_exposures = camera.n_exposures(events.duration_h, cameras_per_unit(settings))
    loss_e = 1e-6 * events.depth_ppm * np.einsum("wsn,wn->s", images_e, nominal)[events.source]
    noise_e = np.sqrt((camera.variance_e2(catalogued_e) * nominal).sum() / n_exposures)

    for event in np.flatnonzero(loss_e > settings.thresholds.eta_fp * noise_e):
        source = events.source[event]
        is_catalogued = events.source[event] < len(ids)
        truth = {
            "duration_h": events.duration_h[event],
            "n_transits": settings.eclipses.n_transits,
            "true_source_id": ids[source] if is_catalogued else None,
            "true_kind": events.kind[event],
            "true_depth_ppm": events.depth_ppm[event],
        }
        rows = []
        for frame, total_e, source_e in zip(frames, catalogued_e, images_e[:, source], strict=True):
            before_e = total_e if is_catalogued else total_e + source_e
            during_e = before_e - 1e-6 * events.depth_ppm[event] * source_e
            rows.append(_readouts(frame, before_e, during_e, camera, np.asarray(n_exposures)[event]) | truth)
        yield rows


def _draw_events(
    n_stars: int,
    stars_per_px2: float,
    population: Population,
    settings: Settings,
    random: np.random.Generator,
) -> tuple[Events, np.ndarray]:
    """The events, and the uncatalogued stars among their sources as [east px, north px, P]."""
    planet_share = settings.vet.planet_share
    binary_share = settings.assign.binary_share
    p_mag, per_star = priors.uncatalogued_magnitudes(settings)
    n_missing = per_star.sum() * stars_per_px2 * np.pi * priors.UNCATALOGUED_RADIUS_PX**2
    shares = {"planet": planet_share} | dict.fromkeys(
        ("target_binary", "neighbour", "uncatalogued"), binary_share
    )
    shares = {kind: share if kind in settings.simulate.kinds else 0.0 for kind, share in shares.items()}
    per_host = _EVENTS_PER_STAR * np.array(list(shares.values())) / (max(shares.values()) or 1)
    rates = per_host * [1, 1, n_stars - 1, n_missing]
    n_planets, n_own, n_neighbours, n_hidden = counts = random.poisson(rates)

    neighbours = random.integers(1, max(n_stars, 2), n_neighbours)
    source = np.r_[np.zeros(n_planets + n_own, int), neighbours, n_stars + np.arange(n_hidden)]
    eclipse = random.integers(len(population.depth_ppm), size=len(source))
    depth_ppm = population.depth_ppm[eclipse]
    duration_h = population.duration_h[eclipse]
    planets = settings.simulate.planet or _draw_planets(n_planets, random)
    depth_ppm[:n_planets], duration_h[:n_planets] = planets
    radius_px = priors.UNCATALOGUED_RADIUS_PX * np.sqrt(random.random(n_hidden))
    angle = random.uniform(0, 2 * np.pi, n_hidden)
    hidden_p_mag = random.choice(p_mag, n_hidden, p=per_star / per_star.sum())
    hidden = [radius_px * np.sin(angle), radius_px * np.cos(angle), hidden_p_mag]
    return Events(np.repeat(list(shares), counts), source, depth_ppm, duration_h), np.array(hidden)


def _draw_planets(n_planets: int, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    weights, medians_ppm, sigmas = np.array(priors.PLANET_DEPTHS_PPM).T
    law = random.choice(len(weights), n_planets, p=weights)
    (median_h, sigma) = priors.PLANET_DURATION_H
    depth_ppm = random.lognormal(np.log(medians_ppm[law]), sigmas[law]).clip(max=1e6)
    return depth_ppm, random.lognormal(np.log(median_h), sigma, n_planets)


def _true_images(
    frames: list[Frame], ids: np.ndarray, hidden: np.ndarray, settings: Settings, random: np.random.Generator
) -> np.ndarray:
    """[frame, source, pixel], with errors as large as the tolerances."""
    tolerance = settings.tolerance
    images_e = np.zeros((len(frames), len(ids) + hidden.shape[1], 36))
    flux_factor = np.r_[1, random.lognormal(0, tolerance.flux, len(ids) - 1)]
    common_width, *own_widths = random.lognormal(0, tolerance.psf_width / np.sqrt(2), 1 + len(frames))
    for image_e, frame, own_width in zip(images_e, frames, own_widths, strict=True):
        places = np.r_[0, 1 + ids[1:].searchsorted(frame.source_id[1:])]
        hidden_px = frame.sky_to_px @ hidden[:2] + [frame.x_px[:1], frame.y_px[:1]]
        displacement_px = random.normal(0, tolerance.position_px, (2, 1))
        x_px, y_px = np.hstack([[frame.x_px, frame.y_px], hidden_px]) + displacement_px
        flux_e = np.r_[frame.flux_e * flux_factor[places], frame.zero_mag_e * 10 ** (-0.4 * hidden[2])]
        psf = widened(frame.psf, common_width * own_width)
        image_e[np.r_[places, len(ids) : len(image_e)]] = render(psf, x_px, y_px, flux_e)
    return images_e


def _readouts(
    frame: Frame, before_e: np.ndarray, during_e: np.ndarray, camera: Camera, n_exposures: float
) -> dict[str, Any]:
    """As in the paper, the light out of transit is taken as known."""
    noisy_e = camera.stack(during_e, n_exposures)
    variance_e2 = camera.variance_e2(before_e) / n_exposures
    found = np.full((2, len(READOUTS)), np.nan)
    nominal = pixels_of(frame.mask_nom)
    found[:, 0] = measure(before_e, noisy_e, nominal)[0, 0], errors(before_e, variance_e2, nominal)[0]
    if frame.metric != "none":
        metric = CARRIED_METRICS[frame.metric]
        second = nominal if metric.mask == "nom" else pixels_of(frame.mask_second)
        found[:, 1:] = measure(before_e, noisy_e, second)[0], errors(before_e, variance_e2, second)
        not_measured = [1] if metric.kind == "centroid" else [2, 3]
        found[:, not_measured] = np.nan
    values, value_errors = found / READOUT_UNITS
    return dict(zip(READOUTS + ERRORS, [*values, *value_errors], strict=True))
