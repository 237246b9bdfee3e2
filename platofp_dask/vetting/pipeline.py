"""The one way from a table of signals to their verdicts, whichever provider observes them."""

import itertools
import traceback
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from platofp_dask import __version__
from platofp_dask.catalog.stars import is_derived_id
from platofp_dask.cluster.client import Cluster
from platofp_dask.config import Settings
from platofp_dask.ephemerides.match import cautions
from platofp_dask.ephemerides.read import Ephemerides
from platofp_dask.errors import PlatofpError, TemporaryError
from platofp_dask.localization.evidence import STAR_COLUMNS, Shown
from platofp_dask.localization.experiment import has_pixels
from platofp_dask.localization.soundness import SOUND_COLUMNS, localise_soundly
from platofp_dask.support.log import log, warn_of_some
from platofp_dask.survey.results import RUN_FORMAT
from platofp_dask.vetting import follow_up, nature
from platofp_dask.vetting.diagnostics import check_errors, drift_notice, error_notice, level_notices, score
from platofp_dask.vetting.measured import measured_table
from platofp_dask.vetting.output import NO_PIXELS
from platofp_dask.vetting.parents import parents_of, with_parents_odds
from platofp_dask.vetting.provider import DESCRIBED_COLUMNS, Observation, Problem, Provider, Task
from platofp_dask.vetting.signals import Signal, SignalTable, name_signals, signals_of
from platofp_dask.vetting.verdicts import (
    OFFSET_COLUMNS,
    objections,
    source_table,
    suspect_quarters,
    verdict_table,
)

# Tasks are handed out this far ahead of the results, which keeps the workers busy and the driver small.
_SIGNALS_UNDER_WAY = 100_000
_MOST_CAUSES_TOLD = 5
_RECORDED_SETTINGS: dict[str, Any] = {
    **dict.fromkeys(["tolerance", "calibration", "vet", "match"], True),
    "assign": {"binary_share"},
}


class Findings(NamedTuple):
    """What the workers found out about some signals. Everything goes by the signal's number.

    `evidence` and `stars` are the frames of `localization`'s Evidence, for the signals that were tested. The
    first also has the source's offset on the sky, and the second says where each star is.
    """

    outcomes: list[Observation | Problem]  # without their experiments, which stay on the workers
    evidence: pd.DataFrame
    stars: pd.DataFrame
    shown: dict[int, Shown]


class Verdicts(NamedTuple):
    """All that `vet` writes. `signals` is indexed by the signal's number, a column of `sources`."""

    signals: pd.DataFrame
    sources: pd.DataFrame
    follow_up: pd.DataFrame
    checks: pd.Series  # each signal's TransitChecks
    measured: pd.DataFrame | None  # None if the signals came measured
    record: dict[str, Any]  # vetting.json
    observations: list[Observation]
    shown: dict[int, Shown]


def vet_signals(
    table: SignalTable,
    provider: Provider,
    cluster: Cluster,
    known: Sequence[Ephemerides] = (),
    *,
    notes: pd.DataFrame | None = None,
    with_pages: bool = False,
) -> Verdicts:
    """Name the signals, observe and test each on the cluster, and decide.

    `known` has eclipsing binaries, and `notes` what observers saw.
    """
    settings = provider.settings
    rows = name_signals(provider.find_targets(table.rows), is_measured=table.is_measured)
    signals, problems = _usable_signals(rows, table.is_measured)
    tasks, more_problems = provider.tasks(signals, rows)

    paged = _numbers_with_pages(tasks, settings) if with_pages else frozenset()
    n_ahead = len(tasks) * _SIGNALS_UNDER_WAY // max(len(signals), 1)
    parts = cluster.stream("Vetting", partial(run_task, paged=paged), tasks, len(tasks), n_ahead)
    findings = _joined([_untested([*problems, *more_problems]), *parts])
    return _decide(findings, table, rows, known, notes, provider)


def _usable_signals(rows: pd.DataFrame, is_measured: bool) -> tuple[list[Signal], list[Problem]]:
    """A problem of any row is one of its signal."""
    causes = rows[rows["problem"] != ""].groupby("number")["problem"].first().to_dict()
    n_rows = rows["number"].value_counts()
    signals = signals_of(rows)
    problems = [Problem(signals[n], cause, n_rows[n] if is_measured else 1) for n, cause in causes.items()]
    return [signal for signal in signals if signal.number not in causes], problems


def _numbers_with_pages(tasks: Sequence[Task], settings: Settings) -> frozenset[int]:
    """All signals that will be observed, or with too many only those that are asked for."""
    numbers = {signal.name: signal.number for task in tasks for signal in task.signals}
    if unknown := set(settings.vet.pages) - numbers.keys():
        log.warning(f"No page is drawn for '{min(unknown)}', which is no signal that can be judged.")
    if len(numbers) > settings.vet.max_pages:
        return frozenset(numbers[name] for name in settings.vet.pages if name in numbers)
    return frozenset(numbers.values())


def run_task(task: Task, paged: frozenset[int] = frozenset()) -> Findings:
    """On a worker: observe and test a task's signals."""
    signals = [signal._replace(has_page=signal.number in paged) for signal in task.signals]
    return _isolating_failures(task, signals, task.read_stars())


def _isolating_failures(task: Task, signals: Sequence[Signal], stars: Any) -> Findings:
    """Signals are worked on together, for speed. If that fails, each half is tried by itself."""
    try:
        return localise_outcomes(task.observe(signals, stars))
    except TemporaryError:
        raise
    except Exception as error:
        if len(signals) == 1:
            return _untested([_problem_of(signals[0], error)])
    middle = len(signals) // 2
    return _joined([_isolating_failures(task, half, stars) for half in (signals[:middle], signals[middle:])])


def _problem_of(signal: Signal, error: Exception) -> Problem:
    if isinstance(error, PlatofpError):
        return Problem(signal, str(error))
    if isinstance(error, MemoryError):
        return Problem(signal, "The memory ran out. Lower cluster.workers, or give shorter series.")
    what = traceback.format_exception_only(error)[-1].strip()
    cause = f"A fault in platofp stopped this signal ({what}). Please report it, with vetting.json."
    return Problem(signal, cause, traceback="".join(traceback.format_exception(error)))


def localise_outcomes(outcomes: Sequence[Observation | Problem]) -> Findings:
    """Test every observation that has an experiment."""
    testable = [its for its in outcomes if isinstance(its, Observation) and its.experiment is not None]
    untestable = [its for its in outcomes if isinstance(its, Problem) or its.experiment is None]
    for observation in testable:
        _check_interface(observation)
    alike = itertools.groupby(testable, lambda observation: id(observation.assumptions))
    return _joined([_untested(untestable), *(_localised(list(its)) for _, its in alike)])


def _check_interface(observation: Observation) -> None:
    """A provider's slips are named here, since they would else show only deep in the test or on a page."""
    assert observation.experiment is not None
    windows = observation.experiment.windows
    if observation.assumptions is None:
        raise ValueError("An Observation that has an experiment needs its assumptions")
    named = [(its.unit, its.quarter) for its in observation.windows if not its.is_left_out]
    if observation.windows and not {(its.unit, its.quarter) for its in windows} <= set(named):
        raise ValueError("Each SignalWindow needs an ObservedWindow of the same unit and quarter")
    for window in windows:
        if np.isnan(window.measured.readouts[0]):
            raise ValueError("A Measurement needs the nominal depth")
        if has_pixels(window) and window.measured.covariance is None:
            raise ValueError("A Measurement that has a difference image needs its covariance")


def _localised(observations: list[Observation]) -> Findings:
    """The test of observations that share their assumptions, in the terms of the sky."""
    assumptions = observations[0].assumptions
    assert assumptions is not None
    experiments = [its.experiment for its in observations if its.experiment is not None]
    paged = frozenset(place for place, its in enumerate(observations) if its.signal.has_page)
    found = localise_soundly(
        experiments, assumptions.priors, assumptions.settings, paged, is_plato=assumptions.has_true_psf
    )

    # The test counts its experiments from 0.
    numbers = np.array([its.signal.number for its in observations])
    evidence = found.signals.set_index(numbers)
    stars = found.stars.assign(number=numbers[found.stars["number"]])
    shown = {int(numbers[place]): windows for place, windows in found.shown.items()}

    evidence["checks"] = nature.check_targets(observations, evidence, stars)
    evidence, stars = nature.without_planets_prior(evidence, stars, assumptions.priors)

    scale_arcsec = assumptions.pixel_arcsec
    evidence[OFFSET_COLUMNS] = _offsets(
        scale_arcsec * found.offset_px, scale_arcsec**2 * found.covariance_px2
    )
    if not assumptions.has_true_psf:
        evidence["catalogue_p_value"] = np.nan
    described = assumptions.describe(stars["source_id"].unique())
    is_listed = stars["source_id"].isin(described["source_id"])
    of_unlisted = stars[~is_listed].groupby("number")["probability"].sum()
    evidence["unknown_probability"] += of_unlisted.reindex(evidence.index, fill_value=0)
    stars = stars[is_listed].merge(described, how="left", on="source_id")
    return Findings(
        [its._replace(experiment=None, assumptions=None) for its in observations], evidence, stars, shown
    )


def _offsets(offset_arcsec: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """OFFSET_COLUMNS, from offsets [signal, east or north] and their covariances [signal, 2, 2].

    The half axes of the ellipse of one sigma are the roots of the covariance's eigenvalues,
    (EE + NN) / 2 +- hypot((NN - EE) / 2, EN). Its position angle runs from north through east.
    """
    east = covariance[:, 0, 0]
    north = covariance[:, 1, 1]
    both = covariance[:, 0, 1]
    mean = (east + north) / 2
    spread = np.hypot((north - east) / 2, both)
    angle_deg = np.degrees(np.arctan2(2 * both, north - east) / 2) % 180
    errors = np.sqrt(np.column_stack([east, north, mean + spread, (mean - spread).clip(0)]))
    return np.column_stack([offset_arcsec, errors, angle_deg])


def _empty(columns: dict[str, type]) -> pd.DataFrame:
    return pd.DataFrame({name: np.empty(0, kind) for name, kind in columns.items()}, np.empty(0, int))


_NO_EVIDENCE = _empty(SOUND_COLUMNS | {"checks": object} | dict.fromkeys(OFFSET_COLUMNS, float))
_NO_STARS = _empty(STAR_COLUMNS | dict.fromkeys(DESCRIBED_COLUMNS, float))


def _untested(outcomes: Sequence[Observation | Problem]) -> Findings:
    return Findings(list(outcomes), _NO_EVIDENCE, _NO_STARS, {})


def _joined(parts: list[Findings]) -> Findings:
    """In the order of the signals."""
    outcomes = sorted((its for part in parts for its in part.outcomes), key=lambda its: its.signal.number)
    tested = [part for part in parts if len(part.evidence)]
    if len(tested) < 2:
        return (tested or parts)[0]._replace(outcomes=outcomes)
    return Findings(
        outcomes,
        pd.concat([part.evidence for part in tested]).sort_index(),
        pd.concat([part.stars for part in tested]).sort_values("number", kind="stable", ignore_index=True),
        {number: windows for part in tested for number, windows in part.shown.items()},
    )


def _decide(
    findings: Findings,
    table: SignalTable,
    rows: pd.DataFrame,
    known: Sequence[Ephemerides],
    notes: pd.DataFrame | None,
    provider: Provider,
) -> Verdicts:
    """In the driver: what needs all signals at once. That is their matching, and the checks of the batch."""
    settings = provider.settings
    origin = provider.origin()
    outcomes, evidence, stars, shown = findings
    parents = pd.DataFrame()
    on_matching = []
    if table.ephemerides is not None:
        on_matching = cautions(table.ephemerides, known)
        given = table.ephemerides.rows.assign(number=rows["number"])
        try:
            parents = parents_of([its.signal for its in outcomes], given, evidence, known, settings.match)
        except PlatofpError as refusal:  # which must not lose the verdicts
            on_matching.append(f"The signals' ephemerides are not matched. {refusal}")
        evidence, stars = with_parents_odds(evidence, stars, parents, settings)
    sightings: dict[int, follow_up.Sighting] = {}
    if notes is not None:
        names = rows.groupby("number")["signal"].first()[evidence.index]
        notes = follow_up.place_notes(notes, names, evidence, stars)
        evidence, stars, sightings = follow_up.weigh_notes(notes, evidence, stars, settings.vet)

    observations = [its for its in outcomes if isinstance(its, Observation)]
    suspects = suspect_quarters(observations, evidence)
    evidence = evidence.assign(objection=objections(observations, evidence, suspects))
    sources = source_table(evidence, stars, settings.vet)
    sources["is_id_derived"] = is_derived_id({name: column.to_numpy() for name, column in sources.items()})
    signals = verdict_table(outcomes, evidence, sources, parents, settings.vet, (origin.unit, origin.quarter))
    truth = sorted(table.given & {"true_source_id", "true_kind"})
    for name in [*truth, "name"] if rows["name"].any() else truth:
        signals[name] = rows.groupby("number")[name].first()
    sources.insert(0, "signal", signals["signal"].loc[sources["number"]].to_numpy())

    is_on_the_target = (signals["best_source_id"] == signals["source_id"]).fillna(False).astype(bool)
    error_check = check_errors(evidence, is_on_the_target[evidence.index] & (evidence["objection"] == ""))
    signals = follow_up.with_named_sources(follow_up.with_sightings(signals, sightings), sources)
    checks = nature.final_checks(signals, evidence, sources, observations)
    signals = _with_natures(signals, checks, outcomes)
    signals = follow_up.rank_signals(signals, sources, nature.is_sound(evidence))
    on_drift = [] if origin.has_moved_stars else drift_notice(sources)
    notices = [*on_matching, *suspects.values()]
    for sentence in notices + error_notice(error_check) + level_notices(evidence) + on_drift:
        log.warning(sentence)
    problems = [its for its in outcomes if isinstance(its, Problem)]
    _warn_of_outcomes(observations, problems)

    verdicts = ("on_target", "off_target", "undecided")
    record = {
        "format_version": RUN_FORMAT,
        "platofp_version": __version__,
        "run": origin.run,
        "signals_file": table.label,
        "notices": [*origin.notices, *notices],
        "series_notes": list(origin.series_notes),
        "settings": settings.model_dump(mode="json", include=_RECORDED_SETTINGS),
        "unit": origin.unit,
        "quarter": origin.quarter,
        "verdicts": {name: int((signals["verdict"] == name).sum()) for name in verdicts},
        "natures": {name: int((signals["nature"] == name).sum()) for name in nature.NATURES},
        "n_untested": len(problems),
        "n_without_pixels": sum(its.cause == NO_PIXELS for its in problems),
        "n_untrusted": int((~signals["is_trusted"]).sum()),
        "faults": {its.signal.name: its.traceback for its in problems if its.traceback},
        "error_check": error_check,
        "score": score(signals) if "true_source_id" in truth else None,
        **origin.more,
    }
    measured = None if table.is_measured else measured_table(observations, signals[truth], origin.unit)
    listed = follow_up.follow_up_table(signals, sources, notes)
    return Verdicts(signals, sources, listed, checks, measured, record, observations, shown)


def _with_natures(
    signals: pd.DataFrame, checks: pd.Series, outcomes: Sequence[Observation | Problem]
) -> pd.DataFrame:
    """With the ephemerides too, which an observer needs beside them."""
    ephemerides = pd.DataFrame([its.signal.ephemeris for its in outcomes], signals.index, dtype=float)
    return signals.assign(
        nature=[its.nature for its in checks],
        nature_reason=[its.reason for its in checks],
        is_suspect=[its.nature == nature.UNCLEAR and its.has_findings for its in checks],
        **ephemerides[["period_d", "epoch_d", "duration_h"]],
    )


def _warn_of_outcomes(observations: list[Observation], problems: list[Problem]) -> None:
    remarks = [f"'{its.signal.name}': {' '.join(its.remarks)}" for its in observations if its.remarks]
    warn_of_some(remarks, "more signals have such a remark in their reason.")
    names_of: dict[str, list[str]] = {}
    for problem in sorted(problems, key=lambda its: not its.traceback):  # our own faults are always told
        names_of.setdefault(problem.cause, []).append(problem.signal.name)
    for cause, names in itertools.islice(names_of.items(), _MOST_CAUSES_TOLD):
        log.warning(f"{len(names):,} signal(s), such as '{names[0]}', stay undecided. {cause}")
