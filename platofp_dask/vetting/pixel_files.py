"""The provider for the pixel files of Kepler, K2 and TESS, which need no run but only the stars around them.

The driver reads each file's header, and gives the file to every signal whose target may lie on it. A task has
one star. It chooses among that star's files, has `tpf` cut and register their stamps and measure each signal
in them, and says what the test may assume of a catalogue that we did not make.
"""

import functools
import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from platofp_dask.catalog.eclipses import load_population
from platofp_dask.catalog.ingest import build_store, current_store, protect_files
from platofp_dask.catalog.sky_model import cumulative_density
from platofp_dask.catalog.sources import file_source, save_tables
from platofp_dask.catalog.stars import derived_ids
from platofp_dask.cluster.client import Cluster
from platofp_dask.config import Settings
from platofp_dask.config.sources import load_settings
from platofp_dask.errors import PlatofpError
from platofp_dask.localization.experiment import Experiment, SignalWindow
from platofp_dask.localization.priors import Priors, make_priors
from platofp_dask.measurement import Caveat, Need
from platofp_dask.outputs.folders import OutputFolder, claim
from platofp_dask.response import N_READOUTS
from platofp_dask.store.stars import separation_arcsec
from platofp_dask.store.tiles import Store, StoredTile, is_store, open_store
from platofp_dask.support.log import log, warn_of_some
from platofp_dask.survey.results import SYNTHETIC_NOTICE
from platofp_dask.timeseries.read import SeriesFile
from platofp_dask.timeseries.transit import Ephemeris
from platofp_dask.tpf.detection import may_be_fits, on_disk
from platofp_dask.tpf.files import PixelFile, read_pixel_file
from platofp_dask.tpf.registration import SAME_POSITION_ARCSEC, registered, with_target_first
from platofp_dask.tpf.roll import with_calm_cadences
from platofp_dask.tpf.scene import COLUMNS, positions_deg, reach_arcsec, stars_around
from platofp_dask.tpf.stamp import Stamp, cut_stamp
from platofp_dask.tpf.windows import MeasuredStamps, measure_stamps
from platofp_dask.vetting.output import NO_PIXELS
from platofp_dask.vetting.provider import (
    MOTION_COLUMNS,
    Assumptions,
    Observation,
    ObservedWindow,
    Origin,
    Problem,
    Task,
)
from platofp_dask.vetting.signals import HOST_NUMBERS, Signal, Target, match_targets

# Which files. These numbers are assumed. They choose among files, so they move no result of a single one.
# For a star's motion between the epoch of its position and that of a file. Doubled, more headers are tried.
_MOTION_ARCSEC = 30.0
# A target this far from every edge has all the pixels that matter. Doubled, a cut-out would oust a small
# target pixel file of the same days, with its aperture and pointing.
_ROOM_PX = 2.0
# A file that overlaps better ones is used if this share of its cadences is its own. Doubled, up to a fifth of
# a file may be lost.
_LEAST_OWN_SHARE = 0.1
_MOST_TOLD = 3  # of the caveats on a signal's stamps, which may be dozens
_ON_TWO_CLOCKS = "Its files are from Kepler and TESS, whose clocks differ. Give its epoch as a full BJD."
_COVERED = "is left out, since another file covers the same days."
_SHALLOW = "The catalogue is shallow here. A close neighbour that it lacks could mislead the test."

# What the test assumes on stamps. The last number was chosen while looking at the real files, and the others
# are assumed. The docstring of `tpf` explains "x2".
# A catalogue is trusted to have the target's neighbours if it has a few this faint, this near.
_DEEP_P_MAG = 19.0  # x2: +0.04, 0 %
_LEAST_FAINT_STARS = 3  # x2: 0
_DEPTH_RADIUS_ARCSEC = 150.0  # x2: 0
_BRIGHTEST_MISSING_P_MAG = 8.0  # x2: -0.04, 0 %
# An uncatalogued source is tried all over the stamps, and this far beyond their edges.
_BEYOND_PX = 1.0  # x2: 0
_FARTHEST_PX = 17.0  # x2: 0
# The full test takes the places near the target, and those that a quick fit finds best.
_NEAR_PX = 2.2  # x2: 0
_N_BEST_PLACES = 20  # x2: 0
# A smooth PSF misses the bright pixels of real images out of transit by about this share, as rms.
_PIXEL_ERROR = 0.15  # x2: -0.25, -31 %


class StampPriors(NamedTuple):
    """What is the same for all signals."""

    settings: Settings
    of_deep_catalogue: Priors
    of_shallow_catalogue: Priors  # which is taken to lack every star


class PixelFileProvider:
    """`stars` has a store, or star files and tables. They are stored in `folder` while the command lasts."""

    def __init__(
        self,
        stars: list[Any],
        series: list[Any],
        settings: Settings,
        folder: OutputFolder,
        cluster: Cluster,
    ) -> None:
        self._given_stars = [str(its) if isinstance(its, str | os.PathLike) else "a table" for its in stars]
        self._files, self._notes = _read_pixel_files(on_disk(series, folder.scratch / "pixels"), cluster)
        self._store = _store_of(stars, folder, settings, cluster)
        self._priors = stamp_priors(settings)
        self.settings = self._priors.settings
        cluster.client(self._store.path)

    def find_targets(self, rows: pd.DataFrame) -> pd.DataFrame:
        """A target that the catalogue lacks keeps the row's position, and gets an id from that.

        `files` has the places of the files around each target.
        """
        rows = _placed_by_number(rows, self._files)
        rows["given_mag"] = rows["p_mag"].mask(rows["has_id"])  # an id leaves no doubt of the star
        rows[["given_ra", "given_dec"]] = rows[["ra", "dec"]]
        # A mission's whole table has thousands of rows that no file shows.
        is_sought = _files_around(rows, self._files).map(bool) | (rows["has_id"] & rows["ra"].isna())
        rows = match_targets(rows, is_sought, self._store, self.settings)

        rows["files"] = _files_around(rows, self._files)
        rows = _with_hosts(rows, self._files)
        has_files = rows["files"].map(bool)
        unnamed = rows[has_files & rows["source_id"].isna()]
        places = {
            "ra": unnamed["ra"].to_numpy(),
            "dec": unnamed["dec"].to_numpy(),
            "p_mag": np.zeros(len(unnamed)),
        }
        rows.loc[unnamed.index, "source_id"] = derived_ids(places)
        lack = np.where(
            rows["ra"].notna(), NO_PIXELS, "The row has no position, and no id that the stars have."
        )
        rows["problem"] = rows["problem"].where(has_files, lack)
        return rows

    def tasks(self, signals: Sequence[Signal], rows: pd.DataFrame) -> tuple[Sequence[Task], list[Problem]]:
        used = set(rows["files"].explode())
        unused = [file.path for place, file in enumerate(self._files) if place not in used]
        if unused:
            log.warning(f"{len(unused):,} pixel file(s), such as {unused[0].name}, show no signal's target.")
        self._notes += [f"{path} shows no signal's target." for path in unused]

        first_rows = rows.drop_duplicates("number").set_index("number")
        by_star: dict[int | None, list[Signal]] = {}
        for signal in signals:
            by_star.setdefault(signal.target.source_id, []).append(signal)
        tasks = []
        for its in by_star.values():
            row = first_rows.loc[its[0].number]
            files = [self._files[place] for place in row["files"]]
            tiles = self._store.tiles_near(row["ra"], row["dec"], _search_radius_arcsec(files))
            tasks.append(_StarTask(its, _meant(row), row["remark"], files, tiles, self._priors))
        return tasks, []

    def origin(self) -> Origin:
        return Origin(
            unit="part",
            quarter=" or ".join(sorted({file.mission.period_name for file in self._files})),
            notices=[SYNTHETIC_NOTICE] * (self._store.manifest.origin == "synthetic"),
            series_notes=self._notes,
            has_moved_stars=True,
            more={"stars": self._given_stars},
        )


def _read_pixel_files(files: list[SeriesFile], cluster: Cluster) -> tuple[list[PixelFile], list[str]]:
    """A folder may hold other files too. Those get a note, and stop nothing."""
    cluster.client(*{file.path.parent for file in files})
    found = cluster.map("Reading pixel files", _read_or_tell_why_not, files)
    notes = []
    for file, its in zip(files, found, strict=True):
        if isinstance(its, str) and not file.is_in_folder:
            raise PlatofpError(its)
        if isinstance(its, str):
            notes.append(its)
    if len(notes) == len(files):
        raise PlatofpError(f"None of the files is a pixel file that can be read. {notes[0]}")
    warn_of_some([f"Passed over: {note}" for note in notes], "more such files are listed in vetting.json.")
    return [its for its in found if isinstance(its, PixelFile)], notes


def _store_of(stars: list[Any], folder: OutputFolder, settings: Settings, cluster: Cluster) -> Store:
    """A store as it is. Star files and tables become one, which lasts as long as the command."""
    if len(stars) == 1 and isinstance(stars[0], str | os.PathLike):
        path = Path(stars[0]).expanduser()
        if is_store(path):
            return open_store(path)
    paths, labels = save_tables(stars, folder.saved_tables, settings.catalog, cluster.client)
    source = file_source(paths, settings, labels)
    protect_files(folder, source)
    with claim(folder.scratch / "store", "store") as place:
        store = current_store(place.path, source) or build_store(place, source, cluster)
    for warning in store.manifest.warnings:
        log.warning(warning)
    return store


def _read_or_tell_why_not(file: SeriesFile) -> PixelFile | str:
    if not may_be_fits(file):
        return f"{file.path} is no FITS file."
    try:
        return read_pixel_file(file.path)
    except PlatofpError as error:
        return str(error)


def _placed_by_number(rows: pd.DataFrame, files: Sequence[PixelFile]) -> pd.DataFrame:
    """A row with the KIC, EPIC or TIC number of a file means that file's star, wherever the row puts it.

    The row's own position stays if it is the header's, to within the star's motion since 2000. `remark`
    tells of one that does not.
    """
    rows = rows.assign(remark="")
    for file in {file.star: file for file in files if file.star and np.isfinite(file.object_deg[0])}.values():
        its = rows[(rows["star"] == file.star) & (~rows["has_id"] | rows["ra"].isna())]
        off_arcsec = separation_arcsec(
            its["ra"].to_numpy(), its["dec"].to_numpy(), *np.array(file.object_deg)
        )
        moved_arcsec = np.nan_to_num(np.hypot(*file.object_motion_mas_yr)) / 1000 * abs(file.epoch_yr - 2000)
        is_off = off_arcsec > SAME_POSITION_ARCSEC + moved_arcsec
        rows.loc[its.index[is_off], "remark"] = [
            f"The row's position is {apart:.1f} arcsec from that of {file.star} in its file, which is used."
            for apart in off_arcsec[is_off]
        ]
        # A position that is the header's has the header's epoch and motion too.
        is_unmoved = (off_arcsec < SAME_POSITION_ARCSEC) & its["pmra"].isna()
        placed = its.index[is_off | np.isnan(off_arcsec) | is_unmoved]
        rows.loc[placed, ["ra", "dec"]] = file.object_deg
        if np.isfinite(file.object_motion_mas_yr).all():
            rows.loc[placed, ["pmra", "pmdec", "ref_epoch"]] = (*file.object_motion_mas_yr, 2000.0)
        rows.loc[its.index, "p_mag"] = its["p_mag"].fillna(file.object_mag)
    return rows


def _with_hosts(rows: pd.DataFrame, files: Sequence[PixelFile]) -> pd.DataFrame:
    """A row that says nothing of its star's size gets what the header of that star's own file says."""
    rows = rows.copy()
    columns = [number.name for number in HOST_NUMBERS]
    for index in rows.index[rows["files"].map(bool) & rows[columns].isna().all(axis=1)]:
        position_deg = rows.loc[index, ["ra", "dec"]].to_numpy(float)
        for file in (files[place] for place in rows.at[index, "files"]):
            is_its_own = separation_arcsec(*position_deg, *np.array(file.object_deg)) < SAME_POSITION_ARCSEC
            if is_its_own and file.object_host[0] > 0:
                rows.loc[index, columns] = [value if value > 0 else np.nan for value in file.object_host]
                on_radius = (
                    f"The star's radius, {file.object_host[0]:.2f} Rsun, comes from its file's header."
                )
                rows.at[index, "remark"] = f"{rows.at[index, 'remark']} {on_radius}".strip()
                break
    return rows


def _meant(row: pd.Series) -> pd.DataFrame:
    """What a row says of its target, as a table of one star."""
    has_position = np.isfinite(row["given_ra"]) and not (row["has_id"] and row["is_listed"])
    place = row[["given_ra", "given_dec"] if has_position else ["ra", "dec"]]
    p_mag = row["given_mag"] if row["is_listed"] else row["p_mag"]
    star = [int(row["source_id"]), *place, p_mag, row["pmra"], row["pmdec"], row["ref_epoch"]]
    return pd.DataFrame([star], columns=COLUMNS).astype(dict.fromkeys(COLUMNS[1:], float))


def _files_around(signals: pd.DataFrame, files: Sequence[PixelFile]) -> pd.Series:
    places: list[list[int]] = [[] for _ in range(len(signals))]
    ra_deg = signals["ra"].to_numpy(float)
    dec_deg = signals["dec"].to_numpy(float)
    for place, file in enumerate(files):
        half_px = np.array(file.is_collected.shape[::-1]) / 2
        from_middle_px = np.abs(file.to_px(ra_deg, dec_deg).T - half_px)
        is_around = (from_middle_px < half_px + _MOTION_ARCSEC / file.mission.pixel_arcsec).all(axis=1)
        for row in np.flatnonzero(is_around):
            places[row].append(place)
    return pd.Series(places, signals.index, object)


def _search_radius_arcsec(files: list[PixelFile]) -> float:
    return max(_DEPTH_RADIUS_ARCSEC, *(reach_arcsec(file.mission) for file in files))


@dataclass(frozen=True)
class _StarTask:
    signals: list[Signal]  # all of one star
    meant: pd.DataFrame  # what the user says of that star
    remark: str  # on that
    files: list[PixelFile]
    tiles: list[StoredTile]
    priors: StampPriors

    def read_stars(self) -> pd.DataFrame:
        target = self.signals[0].target
        return stars_around(self.tiles, target.ra_deg, target.dec_deg, _search_radius_arcsec(self.files))

    def observe(self, signals: Sequence[Signal], stars: pd.DataFrame) -> list[Observation | Problem]:
        stamps, stars, remarks = self._stamps(stars)
        target = Target(int(stars.at[0, "source_id"]), *stars.loc[0, ["ra", "dec", "p_mag"]])
        remarks = [self.remark, *remarks, "" if _is_deep(stars) else _SHALLOW]
        return [self._observe(signal._replace(target=target), stamps, stars, remarks) for signal in signals]

    def _stamps(self, stars: pd.DataFrame) -> tuple[list[Stamp], pd.DataFrame, list[str]]:
        """The stamps in order of time and on one clock, the stars with the target first, and remarks.

        The best file that can be registered settles the target. Files of the same days hold the same photons,
        as a cut-out and a target pixel file do, so each gives only the days that the better ones lack.
        """
        listed = stars[stars["source_id"] == self.meant.at[0, "source_id"]]
        has_motion = self.meant["pmra"].notna().all() and listed["pmra"].isna().all()
        target = self.meant if listed.empty or has_motion else listed
        stamps: list[Stamp] = []
        remarks = []
        faulty: list[Stamp] = []
        problems = {}
        for file in _best_first(self.files, target):
            if not _has_own_days(file, stamps):
                remarks.append(f"{file.path.name} {_COVERED}")
                continue
            try:
                stamp = cut_stamp(file, *np.ravel(positions_deg(target, file.epoch_yr)))
                settled, on_target = (
                    (stars, "") if stamps or faulty else with_target_first(stars, self.meant, stamp)
                )
                stamp = registered(stamp, settled)
            except PlatofpError as problem:
                problems[file.path.name] = str(problem)
                continue
            stars = settled
            remarks.append(on_target)
            if stamp.is_too_saturated or not all(caveat.is_repaired for caveat in stamp.caveats):
                faulty.append(stamp)
            else:
                stamps.append(self._with_own_cadences(stamp, stamps))
        for stamp in faulty:  # these come last, so that they oust no sound file of their days
            if _has_own_days(stamp.file, stamps):
                stamps.append(self._with_own_cadences(stamp, stamps))
            else:
                remarks.append(f"{stamp.file.path.name} {_COVERED}")
        if not stamps:
            raise PlatofpError(next(iter(problems.values()), NO_PIXELS))
        if problems:
            remarks.append(f"Left out: {', '.join(problems)}. {next(iter(problems.values()))}")
        stamps.sort(key=lambda stamp: stamp.file.zero_bjd + stamp.file.first_d)
        return [stamp.on_the_clock_of(stamps[0].file) for stamp in stamps], stars, remarks

    def _with_own_cadences(self, stamp: Stamp, better: list[Stamp]) -> Stamp:
        """Those that the better stamps lack, and of K2's only the calm ones."""
        if not self.priors.settings.series.use_motion:
            stamp = stamp._replace(series=stamp.series._replace(motion_px=None))
        is_repeated = _is_covered(stamp.series.time_d, stamp.file, better)
        return with_calm_cadences(stamp.without(is_repeated, "another file covers the same days"))

    def _observe(
        self, signal: Signal, stamps: list[Stamp], stars: pd.DataFrame, remarks: list[str]
    ) -> Observation | Problem:
        if not signal.is_bjd and len({stamp.file.zero_bjd for stamp in stamps}) > 1:
            return Problem(signal, _ON_TWO_CLOCKS)
        left_out = [_observed(stamp)._replace(is_left_out=True) for stamp in stamps if stamp.is_too_saturated]
        stamps = [stamp for stamp in stamps if not stamp.is_too_saturated]
        if not stamps:
            return Observation(signal, left_out)

        zero_bjd = stamps[0].file.zero_bjd
        others = [_on_the_clock(its, zero_bjd) for its in self.signals if its.number != signal.number]
        ephemeris = _on_the_clock(signal, zero_bjd)
        measured = measure_stamps(stamps, stars, ephemeris, others, with_curves=signal.has_page)
        if not measured.windows:
            return Problem(signal, measured.signal.problems[0])
        remarks = [*_remarks(measured, stamps), *remarks]
        n_epochs = measured.signal.n_noise_epochs
        windows = _with_fewer_caveats(list(measured.windows.values()))
        return Observation(
            signal._replace(ephemeris=measured.signal.mended(signal.ephemeris)),
            [_with_measurement(stamps[place], measured, place) for place in measured.windows] + left_out,
            *stamp_experiment(windows, n_epochs, stars, measured.pixel_arcsec, self.priors),
            remarks=list(dict.fromkeys(filter(None, remarks))),
        )


def _best_first(files: list[PixelFile], target: pd.DataFrame) -> list[PixelFile]:
    """Those that show the target: by the room around it, then by having an aperture, and then by length."""
    merits = {}
    for place, file in enumerate(files):
        position_deg = positions_deg(target, file.epoch_yr)
        if file.shows(*position_deg)[0]:
            place_px = file.to_px(*position_deg)[:, 0]
            room_px = min(*place_px, *(file.is_collected.shape[::-1] - place_px), _ROOM_PX)
            merits[place] = (room_px, file.aperture.any(), file.last_d - file.first_d)
    return [files[place] for place in sorted(merits, key=lambda place: merits[place], reverse=True)]


def _has_own_days(file: PixelFile, stamps: list[Stamp]) -> bool:
    return bool(
        1 - _is_covered(np.linspace(file.first_d, file.last_d), file, stamps).mean() >= _LEAST_OWN_SHARE
    )


def _is_covered(time_d: np.ndarray, file: PixelFile, stamps: list[Stamp]) -> np.ndarray:
    """Which of a file's times lie within those of the stamps' files, or half a cadence beyond."""
    is_covered = np.zeros(len(time_d), bool)
    for other in (stamp.file for stamp in stamps):
        its_time_d = time_d + (file.zero_bjd - other.zero_bjd)
        half_d = other.live_s / 86_400 / 2
        is_covered |= (its_time_d >= other.first_d - half_d) & (its_time_d <= other.last_d + half_d)
    return is_covered


def _on_the_clock(signal: Signal, zero_bjd: float) -> Ephemeris:
    """An epoch whose clock is not known is taken to be on the mission's."""
    ephemeris = signal.ephemeris
    return ephemeris._replace(epoch_d=ephemeris.epoch_d - zero_bjd) if signal.is_bjd else ephemeris


def _observed(stamp: Stamp) -> ObservedWindow:
    file = stamp.file
    return ObservedWindow(file.quarter, None, title=file.label, columns={"file": file.path.name})


def _with_measurement(stamp: Stamp, measured: MeasuredStamps, place: int) -> ObservedWindow:
    readouts = measured.readouts[place]
    series = readouts.series
    assert series is not None
    series = series._replace(
        n_rows=series.n_rows + stamp.n_left_out, n_blank=series.n_blank + stamp.n_left_out
    )
    off_wcs_x_px, off_wcs_y_px = measured.shifts_px[place]
    observed = _observed(stamp)
    return observed._replace(
        unit=measured.windows[place].unit,
        measured=readouts._replace(series=series),
        columns={**observed.columns, "off_wcs_x_px": off_wcs_x_px, "off_wcs_y_px": off_wcs_y_px},
    )


def _with_fewer_caveats(windows: list[SignalWindow]) -> list[SignalWindow]:
    """Of each need, only the first doubt and the first few repairs are told."""
    caveats = dict.fromkeys(caveat for window in windows for caveat in window.measured.caveats)
    told: tuple[Caveat, ...] = ()
    for need in Need:
        doubts = [its for its in caveats if its.need == need and not its.is_repaired]
        repairs = [its for its in caveats if its.need == need and its.is_repaired]
        told += (*doubts[:1], *repairs[:_MOST_TOLD])
    return [window._replace(measured=window.measured._replace(caveats=told)) for window in windows]


def _remarks(measured: MeasuredStamps, stamps: list[Stamp]) -> list[str]:
    sentences = []
    failed = [place for place, problem in enumerate(measured.signal.problems) if problem]
    if failed:
        labels = ", ".join(stamps[place].file.label for place in failed)
        sentences.append(f"Left out: {labels}. {measured.signal.problems[failed[0]]}")
    return sentences + measured.remarks


def stamp_priors(settings: Settings) -> StampPriors:
    for_stamps = {
        "calibration.background_e": settings.calibration.background_e / settings.camera.exposure_s,
        "calibration.pixel_error": max(settings.calibration.pixel_error, _PIXEL_ERROR),
    }
    population = load_population(settings.eclipses)
    priors = functools.partial(make_priors, population=population, radius_px=_FARTHEST_PX)
    lacking_all = load_settings(settings, {"vet.uncatalogued_share": 1.0})
    return StampPriors(
        load_settings(settings, for_stamps),
        priors(settings),
        priors(lacking_all, brightest_p_mag=_BRIGHTEST_MISSING_P_MAG),
    )


def _is_deep(stars: pd.DataFrame) -> bool:
    """Whether the stars, of which the first is the target, go about as faint as Gaia's."""
    return int((_near_the_target(stars)["p_mag"] > _DEEP_P_MAG).sum()) >= _LEAST_FAINT_STARS


def stamp_experiment(
    windows: list[SignalWindow],
    n_noise_epochs: float,
    stars: pd.DataFrame,
    pixel_arcsec: float,
    given: StampPriors,
) -> tuple[Experiment, Assumptions]:
    """`stars` begins with the target. `pixel_arcsec` is the step on the sky behind each `sky_to_px`."""
    priors = given.of_deep_catalogue if _is_deep(stars) else given.of_shallow_catalogue
    priors = priors._replace(offsets_px=_worth_trying(priors.offsets_px, windows))
    experiment = Experiment(windows, _stars_per_arcsec2(stars) * pixel_arcsec**2, n_noise_epochs)
    described = stars.rename(columns={"ref_epoch": "epoch_yr"})
    described = described[["source_id", "ra", "dec", "p_mag"]].join(described[list(MOTION_COLUMNS)].round(3))
    settings = _with_stray_light(given.settings, windows)
    return experiment, Assumptions(settings, priors, pixel_arcsec, lambda _: described, has_true_psf=False)


def _with_stray_light(settings: Settings, windows: Sequence[SignalWindow]) -> Settings:
    """The setting is a share of the target's flux. On a stamp, it is one of the brightest star's."""
    images_e = windows[0].flux_e[:, None] * windows[0].psf(windows[0].x_px, windows[0].y_px, 0.0)
    light_e = images_e.sum(axis=1)
    stray_light = settings.calibration.stray_light * light_e.max() / light_e[0]
    calibration = settings.calibration.model_copy(update={"stray_light": stray_light})
    return settings.model_copy(update={"calibration": calibration})


def _near_the_target(stars: pd.DataFrame) -> pd.DataFrame:
    ra_deg = stars["ra"].to_numpy()
    dec_deg = stars["dec"].to_numpy()
    return stars[separation_arcsec(ra_deg, dec_deg, ra_deg[0], dec_deg[0]) < _DEPTH_RADIUS_ARCSEC]


def _stars_per_arcsec2(stars: pd.DataFrame) -> float:
    """As many as the catalogue has, or as our model of Gaia's counts if that has more."""
    modelled = cumulative_density(stars["ra"].to_numpy()[:1], stars["dec"].to_numpy()[:1])[0, -1] / 3600**2
    return max(modelled, len(_near_the_target(stars)) / (np.pi * _DEPTH_RADIUS_ARCSEC**2))


def _worth_trying(offsets_px: np.ndarray, windows: Sequence[SignalWindow]) -> np.ndarray:
    """The quick fit is that of a star's image to the losses, under their noise alone."""
    is_on_any = np.zeros(len(offsets_px), bool)
    with_losses = np.zeros(len(offsets_px))
    with_itself = np.full(len(offsets_px), 1e-30)
    for window in windows:
        size_px = np.array([window.n_columns, len(window.nominal) // window.n_columns])
        places_px = [window.x_px[0], window.y_px[0]] + offsets_px @ window.sky_to_px.T
        is_on_any |= (np.abs(places_px - size_px / 2) < size_px / 2 + _BEYOND_PX).all(axis=1)
        measured = window.measured
        assert measured.covariance is not None
        pixels = np.flatnonzero(~np.isnan(measured.readouts[N_READOUTS:]))
        readouts = N_READOUTS + pixels
        images = window.zero_mag_e * window.psf(places_px[:, 0], places_px[:, 1], 0.0)[:, pixels]
        weights = images @ np.linalg.inv(measured.covariance[np.ix_(readouts, readouts)])
        with_losses += weights @ measured.readouts[readouts]
        with_itself += (weights * images).sum(axis=1)
    significance = np.where(is_on_any, with_losses / np.sqrt(with_itself), -np.inf)
    is_kept = np.hypot(*offsets_px.T) < _NEAR_PX
    is_kept[np.argsort(-significance)[:_N_BEST_PLACES]] = True
    return offsets_px[is_kept]
