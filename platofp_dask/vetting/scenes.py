"""From a run's windows to experiments: what PLATO's two providers do on a worker.

The run's store has the stars, and its settings the camera. So each window is rendered again just as the run
rendered it, and is joined with what it measured.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from platofp_dask.config import Settings
from platofp_dask.localization.experiment import Experiment, SignalWindow, TablePsf
from platofp_dask.localization.priors import Priors, make_priors, stars_per_px2
from platofp_dask.measurement import Measurement
from platofp_dask.response import mask_pixels
from platofp_dask.store.stars import Stars
from platofp_dask.store.tiles import StoredTile, leaf_path
from platofp_dask.survey.kernel_inputs import Method
from platofp_dask.survey.revisit import window_scenes
from platofp_dask.vetting.provider import MOTION_COLUMNS, Assumptions, Observation, ObservedWindow
from platofp_dask.vetting.signals import Signal
from platofp_dask.vetting.windows import Quarters, RunWindow, sky_to_pixels
from platofp_dask.window.pixels import N_PIXELS, SIDE_PX, expose_at, window_corner


class MeasuredSignal(NamedTuple):
    """A signal's windows, and what each of them measured."""

    signal: Signal
    windows: Sequence[RunWindow]
    measurements: Sequence[Measurement]
    remarks: Sequence[str] = ()
    n_noise_epochs: float = np.inf  # infinite if the noise is known


@dataclass(frozen=True)
class RunTile:
    """One tile of a run's store, with all that is needed to render its windows."""

    tile: StoredTile
    method: Method
    priors: Priors
    settings_by_quarter: dict[int, Settings]

    def observe(self, measured: Sequence[MeasuredSignal], stars: Stars) -> list[Observation]:
        """A window that saturates or lies under a bleed trail is left out of its experiment."""
        settings = self.method.settings
        rendered = self._render(
            stars,
            [window for its in measured for window in its.windows],
            [measurement for its in measured for measurement in its.measurements],
        )
        assumptions = Assumptions(settings, self.priors, settings.camera.pixel_arcsec, self._describer(stars))
        observations = []
        first = 0
        for its in measured:
            places = range(first, first + len(its.windows))
            first = places.stop
            observed = [
                observed_window(window, measurement, is_left_out=place not in rendered)
                for place, window, measurement in zip(places, its.windows, its.measurements, strict=True)
            ]
            experiment = None
            if kept := [rendered[place] for place in places if place in rendered]:
                windows, densities = zip(*kept, strict=True)
                experiment = Experiment(list(windows), densities[0], its.n_noise_epochs)
            remarks = [*its.remarks, *dict.fromkeys(window.remark for window in its.windows if window.remark)]
            observations.append(Observation(its.signal, observed, experiment, assumptions, remarks))
        return observations

    def _render(
        self, stars: Stars, windows: list[RunWindow], measurements: list[Measurement]
    ) -> dict[int, tuple[SignalWindow, float]]:
        """The usable windows by their place in the list, each with the stars per px^2 around it."""
        rendered = {}
        for quarter in {window.quarter for window in windows if not window.is_flagged}:
            places = [n for n, its in enumerate(windows) if its.quarter == quarter and not its.is_flagged]
            method = replace(self.method, settings=self.settings_by_quarter[quarter])
            its_windows = [windows[place] for place in places]
            its_measurements = [measurements[place] for place in places]
            for n, window, density in _render_quarter(stars, its_windows, its_measurements, method):
                rendered[places[n]] = window, density
        return rendered

    def _describer(self, stars: Stars) -> Callable[[np.ndarray], pd.DataFrame]:
        def describe(source_id: np.ndarray) -> pd.DataFrame:
            rows = np.flatnonzero(pd.Index(stars["source_id"]).isin(source_id))
            found = pd.DataFrame({name: stars[name][rows] for name in ("source_id", "ra", "dec", "p_mag")})
            return found.assign(**_motions(stars["source_id"][rows], self.tile))

        return describe


def run_tiles(quarters: Quarters, rows: pd.DataFrame) -> dict[int, RunTile]:
    """The tiles of these rows' windows, by their numbers."""
    revisit = quarters.revisit
    if rows.empty:
        return {}
    assert revisit.cluster is not None
    revisit.cluster.client(revisit.store.path / "store.json", revisit.method.psfs.folder)
    priors = make_priors(revisit.settings, revisit.method.population)
    by_quarter = {int(quarter): quarters.settings_in(int(quarter)) for quarter in rows["quarter"].unique()}
    tiles = revisit.store.tiles
    return {int(n): RunTile(tiles[n], revisit.method, priors, by_quarter) for n in rows["tile"].unique()}


def _render_quarter(
    stars: Stars, windows: list[RunWindow], measurements: list[Measurement], method: Method
) -> Iterator[tuple[int, SignalWindow, float]]:
    settings = method.settings
    names = ("source_id", "unit", "ccd", "ra", "dec", "p_mag")
    columns = {name: np.array([getattr(window, name) for window in windows]) for name in names}
    sky_to_px = sky_to_pixels(columns, settings)
    n_corrected = ("none", "nominal", "both").index(settings.vet.corrected_depths)
    for places, scene, targets in window_scenes(stars, columns, method):
        psf = TablePsf(scene.psf)
        for n, target, zero_mag_e in zip(places.tolist(), targets.star, targets.zero_mag_e, strict=True):
            its = windows[n]
            left_px = scene.x_px[target] - its.window_x_px
            bottom_px = scene.y_px[target] - its.window_y_px
            if np.isnan(left_px):
                left_px = float(window_corner(scene.x_px[target]))
                bottom_px = float(window_corner(scene.y_px[target]))
            exposed = expose_at(scene, target, zero_mag_e, left_px, bottom_px)
            if exposed.total_e.max() > settings.camera.saturation_e:
                continue
            masks = [mask_pixels(mask, N_PIXELS) for mask in (its.mask_nom, its.mask_second)]
            measured = measurements[n]
            if n_corrected and measured.series is None:  # we correct no depth that we measure
                measured = _as_observed(measured, masks[:n_corrected], exposed.target_e, exposed.total_e)
            window = SignalWindow(
                psf,
                SIDE_PX,
                scene.source_id[np.concatenate([[target], exposed.stars])],
                exposed.x_px,
                exposed.y_px,
                exposed.flux_e,
                zero_mag_e,
                sky_to_px[n],
                scene.empty_variance_e2,
                nominal=masks[0],
                second=masks[1],
                measured=measured,
                unit=its.unit,
                quarter=its.quarter,
            )
            yield n, window, stars_per_px2(exposed.n_contaminants, settings)


def _as_observed(
    measured: Measurement, masks: list[np.ndarray], target_e: np.ndarray, total_e: np.ndarray
) -> Measurement:
    """Undo a pipeline's correction of the depths in these masks for contamination.

    Such a pipeline divides a depth by the target's share of the mask's light, the paper's 1 - SPR_tot. We
    multiply it by the catalogue's share again, and note that share, since theirs may differ.
    """
    shares = np.full(len(measured.readouts), np.nan)
    shares[: len(masks)] = [mask @ target_e / (mask @ total_e or 1) for mask in masks]
    factors = np.nan_to_num(shares, nan=1)
    # A mask with none of the target's light has no corrected depth.
    readouts = np.where(factors > 0, measured.readouts * factors, np.nan)
    return measured._replace(readouts=readouts, errors=measured.errors * factors, assumed_shares=shares)


def observed_window(window: RunWindow, measured: Measurement, *, is_left_out: bool) -> ObservedWindow:
    observed = ObservedWindow(
        window.quarter, window.unit, is_left_out, window.metric, window.ccd, window.title
    )
    if measured.series is None:
        return observed._replace(columns={"plan": window.plan})
    names = ("plan", "mask_nom", "mask_second", "window_x_px", "window_y_px")
    columns = {name: getattr(window, name) for name in names} | {"series_file": window.series_file or None}
    return observed._replace(measured=measured, columns=columns)


def _motions(source_ids: np.ndarray, tile: StoredTile) -> dict[str, np.ndarray]:
    """MOTION_COLUMNS of some stars of a tile or its margin."""
    wanted = pa.array(np.unique(source_ids))
    parts = []
    for catalog in tile.checksums:
        with pq.ParquetFile(leaf_path(tile.store, catalog, tile.tile), memory_map=True) as file:
            stars = file.read(["source_id", "ref_epoch", "pmra", "pmdec"], use_threads=False)
        parts.append(stars.filter(pc.is_in(stars["source_id"], wanted)))
    found = pa.concat_tables(parts).to_pandas(use_threads=False).rename(columns={"ref_epoch": "epoch_yr"})
    found = found.set_index("source_id").loc[source_ids]
    # They are stored as float32, whose further digits mean nothing.
    return {name: found[name].to_numpy(float).round(3) for name in MOTION_COLUMNS}
