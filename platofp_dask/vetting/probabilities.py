"""One task of `vet`: the sources of some signals of one tile, with their probabilities."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from platofp_dask.config import Settings
from platofp_dask.instrument.views import cameras_per_unit
from platofp_dask.store.schema import Stars
from platofp_dask.survey.chosen_windows import TileWindows, first_rows, scene_tolerance, window_scenes
from platofp_dask.survey.kernel_inputs import Method
from platofp_dask.vetting import priors
from platofp_dask.vetting.motions import MOTION_COLUMNS, motions_of
from platofp_dask.vetting.responses import (
    SOURCE_FITS,
    Exposed,
    Given,
    Unknown,
    expose_windows,
    fit_signals,
    signal_responses,
    unexposed,
)
from platofp_dask.vetting.signals import ERRORS, READOUT_UNITS, READOUTS
from platofp_dask.vetting.window_geometry import Columns, sky_to_pixels
from platofp_dask.window.calibrated.source_fits import predict

# PlatoSim's full well, for runs that do not model saturation.
_FULL_WELL_E = 900_000
_SHOWN_SOURCES = 4
_SHIFT_SIGMA = 5
NO_FITS = pd.DataFrame(
    np.empty(
        0,
        [
            *(
                (name, float)
                for name in ("depth", "depth_error", "degrees_of_freedom", "unknown_probability")
            ),
            ("number", int),
            ("is_saturated", bool),
            ("has_impossible_shift", bool),
        ],
    )
)
NO_SOURCES = pd.DataFrame(
    np.empty(
        0,
        [
            *(
                (name, float)
                for name in ("chi_square", "spr", "probability", "needed_depth_ppm", "ra", "dec", "p_mag")
            ),
            *((name, float) for name in MOTION_COLUMNS),
            ("number", int),
            ("source_id", int),
            ("is_target", bool),
        ],
    )
)


class Evidence(NamedTuple):
    """What a signal's page shows. Arrays begin with the window."""

    total_e: np.ndarray
    star_ids: np.ndarray  # [window, candidate], with 0 where `positions_px` is NaN
    positions_px: np.ndarray
    readouts: np.ndarray  # in the units of the signal table
    errors: np.ndarray
    predictions: dict[
        int, tuple[np.ndarray, np.ndarray]
    ]  # by id: the readouts, and what the tolerances allow


class Judged(NamedTuple):
    signals: pd.DataFrame
    sources: pd.DataFrame
    evidence: dict[int, Evidence]


def judge_signals(job: TileWindows, method: Method, prior: priors.Priors) -> Judged:
    """The windows come signal by signal, and `number` tells the signals apart."""
    settings, columns, stars = method.settings, job.columns, job.tile.read()
    unknown = Unknown(
        priors.uncatalogued_offsets_px(), priors.UNCATALOGUED_STEP_PX / 12**0.5, priors.UNCATALOGUED_P_MAG[0]
    )
    position_px = np.column_stack([columns["window_x_px"], columns["window_y_px"]])
    given = Given(
        np.array(columns["mask_nom"]),
        np.array(columns["mask_second"]),
        position_px,
        sky_to_pixels(columns, settings),
    )
    exposed = unexposed(len(position_px), unknown)
    for rows, scene, targets in window_scenes(stars, columns, method):
        expose_windows(exposed, rows, scene, targets, given, unknown, scene_tolerance(scene, settings))

    first, (readouts, noise) = first_rows(columns["number"]), _measurements(columns, exposed.noise, settings)
    by_signal, (signal, star), fits = fit_signals(exposed, first, readouts, noise, settings.tolerance.flux)
    signals = pd.DataFrame(by_signal, columns=["depth", "depth_error", "degrees_of_freedom"])
    sources = pd.DataFrame(dict(zip(SOURCE_FITS, fits, strict=True)) | {"signal": signal, "star": star})
    area_px2 = priors.UNCATALOGUED_STEP_PX**2
    per_point = area_px2 * priors.stars_per_px2(columns["n_contaminants"][first[:-1]], settings)
    sources = _with_probabilities(sources, signals, prior, per_point)

    numbers, is_unknown = columns["number"][first[:-1]], star < 0
    is_full = exposed.total_e > (settings.camera.full_well_e or _FULL_WELL_E)
    signals = signals.assign(
        number=numbers,
        unknown_probability=np.bincount(signal[is_unknown], sources["probability"][is_unknown], len(signals)),
        is_saturated=np.logical_or.reduceat(is_full.any(axis=1), first[:-1]),
        has_impossible_shift=np.logical_or.reduceat(_exceeds_any_shift(exposed, readouts, noise), first[:-1]),
    )
    sources = sources[~is_unknown]
    sources = sources.assign(
        number=numbers[sources["signal"]],
        **{name: stars[name][sources["star"]] for name in ("source_id", "ra", "dec", "p_mag")},
    )
    sources = sources.assign(**motions_of(sources["source_id"].to_numpy(), job.tile))
    evidence, bounds = {}, first_rows(sources["signal"].to_numpy())
    for n in np.flatnonzero(columns["has_page"][first[:-1]]):
        probability = sources["probability"].to_numpy()[bounds[n] : bounds[n + 1]]
        evidence[numbers[n]] = _evidence(
            exposed, slice(first[n], first[n + 1]), readouts, noise, probability, stars, settings
        )
    return Judged(
        signals, sources.drop(columns=["signal", "star", "log_determinant", "spr_scatter"]), evidence
    )


def _measurements(columns: Columns, model: np.ndarray, settings: Settings) -> tuple[np.ndarray, np.ndarray]:
    """The readouts, and their covariance: the given errors or the model's, with the model's correlations."""
    readouts, errors = (
        np.column_stack([columns[name] for name in names]) * READOUT_UNITS for names in (READOUTS, ERRORS)
    )
    one_exposure = np.sqrt(np.diagonal(model, axis1=1, axis2=2))
    per_hour = 3600 / settings.camera.cadence_s * cameras_per_unit(settings)
    with np.errstate(divide="ignore", invalid="ignore"):
        by_duration = (per_hour * columns["duration_h"] * columns["n_transits"]) ** -0.5
        default = np.where(np.isnan(by_duration), errors[:, 0] / one_exposure[:, 0], by_duration)
        # An axis with no shift must keep its vanishing variance, by which the test knows to leave it out.
        has_noise = one_exposure > 1e-6 * one_exposure[:, 1:2]
        scales = np.where((errors > 0) & has_noise, errors / one_exposure, default[:, None])
    return readouts, model * scales[:, :, None] * scales[:, None, :]


def _exceeds_any_shift(exposed: Exposed, readouts: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Whether each window's centroid moves over twice as far as any source could move it at this depth."""
    errors = np.sqrt(np.diagonal(noise, axis1=1, axis2=2))
    deepest = np.abs(readouts[:, 0]) + _SHIFT_SIGMA * errors[:, 0]
    least_px = np.nan_to_num(np.abs(readouts[:, 2:]) - _SHIFT_SIGMA * errors[:, 2:]).max(axis=1)
    is_too_far = np.zeros(len(readouts), bool)
    for window in np.flatnonzero(least_px > 0):
        responses = np.nan_to_num(exposed.responses[window]).reshape(-1, len(READOUTS))
        eclipse = deepest[window] / np.maximum(responses[:, 0], deepest[window])  # at most a total one
        light_left = np.maximum(1 - eclipse * responses[:, 1], 1e-6)
        reach_px = eclipse * np.abs(responses[:, 2:]).max(axis=1) / light_left
        is_too_far[window] = least_px[window] > 2 * reach_px.max()
    return is_too_far


def _with_probabilities(
    sources: pd.DataFrame, signals: pd.DataFrame, prior: priors.Priors, per_point: np.ndarray
) -> pd.DataFrame:
    signal, first = sources["signal"].to_numpy(), first_rows(sources["signal"].to_numpy())[:-1]
    depth, error, degrees = (signals[name].to_numpy()[signal] for name in signals.columns)
    kind = np.where(sources["star"] < 0, priors.UNCATALOGUED, priors.NEIGHBOUR)
    kind[first] = priors.TARGET
    positive = np.maximum(depth, error)  # noise can make a depth negative
    evidence = priors.log_evidence(
        prior,
        kind,
        positive / sources["spr"].to_numpy(),
        np.hypot(sources["spr_scatter"].to_numpy(), error / positive),
        sources["chi_square"].to_numpy(),
        sources["log_determinant"].to_numpy(),
        degrees,
    )
    with np.errstate(invalid="ignore"):
        weight = np.exp(evidence - np.maximum.reduceat(evidence, first)[signal])
        weight *= np.where(kind == priors.UNCATALOGUED, per_point[signal], 1)
        probability = weight / np.add.reduceat(weight, first)[signal]
    return sources.assign(
        probability=probability,
        needed_depth_ppm=1e6 * depth / sources["spr"],
        is_target=kind == priors.TARGET,
    )


def _evidence(
    exposed: Exposed,
    rows: slice,
    readouts: np.ndarray,
    noise: np.ndarray,
    probability: np.ndarray,
    stars: Stars,
    settings: Settings,
) -> Evidence:
    known, responses = signal_responses(exposed, rows.start, rows.stop)
    rivals = [k for k in 1 + np.argsort(-probability[1:])[: _SHOWN_SOURCES - 1] if probability[k] > 1e-12]
    predictions = {}
    for k in (0, *rivals):
        values, spread = predict(
            responses, len(known), k, readouts[rows], noise[rows], settings.tolerance.flux
        )
        predictions[int(stars["source_id"][known[k]])] = values / READOUT_UNITS, spread / READOUT_UNITS
    is_star = exposed.stars[rows] >= 0
    return Evidence(
        exposed.total_e[rows].copy(),
        stars["source_id"][exposed.stars[rows]] * is_star,
        np.where(is_star[..., None], exposed.positions_px[rows], np.nan),
        readouts[rows] / READOUT_UNITS,
        np.sqrt(np.diagonal(noise[rows], axis1=1, axis2=2)) / READOUT_UNITS,
        predictions,
    )
