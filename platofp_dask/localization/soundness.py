"""What a sure verdict needs, and the repairs that give it: an understood scene, an event, and agreement.

`localise` trusts its input. `localise_soundly` asks the three needs in turn, mends an experiment where the
data allow, and tests it again. Sound signals, which are nearly all, are tested once. What was amiss goes into
the evidence, with the caveats that the measurements brought, and `vetting.verdicts` acts on it.

The scene and the agreement follow one rule: a minority of the windows may be left out, and the rest decide.
"""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from platofp_dask.config import Settings
from platofp_dask.instrument.pointing import unit_column
from platofp_dask.localization.evidence import SIGNAL_COLUMNS, Evidence, localise
from platofp_dask.localization.experiment import Experiment, SignalWindow, caveats_of, has_pixels
from platofp_dask.localization.priors import Priors
from platofp_dask.localization.scene import Diagnosis, diagnose_masks, diagnose_ratio, register_pixels
from platofp_dask.localization.significance import EVENT_SIGMA, windows_in
from platofp_dask.measurement import Caveat, Need
from platofp_dask.response import SHIFT_X

# Tuned constants.
# A sky that was left in has about this size, in e- a pixel. It is that of PlatoSim's windows in LOPS2.
# Doubled: nothing.
_SKY_E = 3000.0
# A window whose levels fit with a p-value below this counts towards a suspicion of its quarter. Doubled:
# nothing.
_STRAINED_P_VALUE = 0.05
# Above this, a centroid shows that a window is understood, whatever the others of its quarter do. Doubled:
# nothing.
_CONFIRMED_P_VALUE = 0.1

_LIKELY = 0.5  # more probable than not

SOUND_COLUMNS: dict[str, type] = SIGNAL_COLUMNS | {
    "caveats": object,  # a tuple
    "strained_quarters": object,  # a set of those in which a window fits its catalogue poorly
    "is_scene_confirmed": bool,  # by more than two fluxes, which often fit the wrong scene by luck
    "is_odd_left_out": bool,  # the windows disagree, and the evidence is that of all but `odd_parts`
    "is_split": bool,  # they disagree, and no majority decides
    "has_doubted_windows": bool,  # either of those, or some windows are left out as not understood
}
# These tell what was amiss, so a second test does not replace them.
_OF_THE_LEVELS = ["catalogue_p_value", "centroid_x_miss_px", "centroid_y_miss_px"]
_OF_THE_PARTS = ["agreement_p_value", "odd_parts"]
_REMEDY = "Check the quarter, the plan's masks and the columns, and whether the catalogue lacks a star."
_POOR_FIT = "A window fits its catalogue badly, so a star may be missing, or a level be wrong."
_SKY_LEFT_IN = (
    "The second depth is too shallow for the target, but would fit if the masks held more sky, or a star "
    "that the catalogue lacks. Was the sky taken off?"
)


def localise_soundly(
    experiments: list[Experiment],
    priors: Priors,
    settings: Settings,
    shown: frozenset[int] = frozenset(),
    *,
    is_plato: bool = True,
) -> Evidence:
    """As `localise`, with SOUND_COLUMNS. Without `is_plato`, the provider vouches for the scene."""
    scenes = [_Scene(experiment) for experiment in experiments]
    if is_plato:
        for scene in scenes:
            scene.check_before_the_test(settings)
    evidence = localise([scene.experiment for scene in scenes], priors, settings, shown)

    if is_plato:
        ends = np.cumsum([len(experiment.windows) for experiment in experiments])
        repaired = {}
        for number, p_values in enumerate(np.split(evidence.window_p_values, ends[:-1])):
            if scenes[number].check_masks(p_values, settings):
                repaired[number] = scenes[number].experiment
        evidence = _tested_again(evidence, repaired, priors, settings, shown)
        found = evidence.signals.loc[list(repaired)]
        is_rejected = found["p_value"] < settings.vet.false_alarm_rate
        for number in found.index[is_rejected & (found["neighbour_probability"] < _LIKELY)]:
            scenes[number].doubt_the_repairs()
    deciding = [scene.deciding() for scene in scenes]
    reduced = {n: its for n, its in enumerate(deciding) if len(its.windows) < len(experiments[n].windows)}
    evidence = _tested_again(evidence, reduced, priors, settings)
    if is_plato:
        for number in _rejected_for_their_sky(evidence, deciding, priors, settings):
            scenes[number].may_have_sky = True

    # The event is `event_sigma`, which allows no repair. So there remains the agreement.
    evidence = _settle_disagreements(evidence, deciding, priors, settings, is_plato=is_plato)
    signals = evidence.signals.assign(
        caveats=pd.Series([scene.caveats(unit_column(settings)) for scene in scenes]),
        strained_quarters=pd.Series([scene.strained_quarters for scene in scenes]),
        is_scene_confirmed=[scene.is_confirmed for scene in scenes],
    )
    is_reduced = signals.index.isin(list(reduced))
    signals["has_doubted_windows"] = signals["is_odd_left_out"] | signals["is_split"] | is_reduced
    return evidence._replace(signals=signals)


@dataclass
class _Scene:
    """What is known of a signal's windows out of transit. They go by their places in the experiment."""

    experiment: Experiment  # with its repairs. A window that is not understood stays, for the page to show
    repairs: dict[int, str] = field(default_factory=dict)  # the slips that were undone
    misfits: dict[int, str] = field(default_factory=dict)  # the windows that are not understood, and why
    strained_quarters: set[int] = field(default_factory=set)
    is_confirmed: bool = True
    fits_poorly: bool = False  # a window does, though not grossly
    may_have_sky: bool = False

    def check_before_the_test(self, settings: Settings) -> None:
        """Look for the slips that the calibration's p-value would not show."""
        for place, window in enumerate(self.experiment.windows):
            if has_pixels(window):
                self._note([place], register_pixels(window, settings))
            else:
                self._note([place], diagnose_ratio(window, settings))

    def check_masks(self, p_values: np.ndarray, settings: Settings) -> bool:
        """Diagnose each quarter in which the levels of masks misfit. Returns whether any was repaired."""
        windows = self.experiment.windows
        is_poor = len(windows) * p_values < settings.vet.false_alarm_rate
        self.fits_poorly = bool(is_poor.any())
        of_masks = [n for n, its in enumerate(windows) if not has_pixels(its) and n not in self.misfits]
        misfitting = [n for n in of_masks if is_poor[n]]
        for quarter in {windows[n].quarter for n in misfitting}:
            places = [n for n in of_masks if windows[n].quarter == quarter]
            diagnosis = diagnose_masks([windows[n] for n in places], settings)
            n_levels = sum(np.count_nonzero(~np.isnan(windows[n].measured.levels)) for n in places)
            self.is_confirmed &= bool(n_levels > 2)
            self._note(places if diagnosis.is_common else [n for n in places if n in misfitting], diagnosis)
        for n in of_masks:
            if n not in self.repairs:
                if len(windows) * p_values[n] < _STRAINED_P_VALUE:
                    self.strained_quarters.add(windows[n].quarter)
                has_centroid = not np.isnan(windows[n].measured.levels[SHIFT_X])
                self.is_confirmed &= has_centroid and bool(p_values[n] > _CONFIRMED_P_VALUE)
        return any(n in self.repairs for n in of_masks)

    def doubt_the_repairs(self) -> None:
        """A few levels can fit the wrong slip by luck. That is likely if no catalogued star fits after it."""
        self.misfits |= {place: f"perhaps {slip}" for place, slip in self.repairs.items()}
        self.repairs = {}

    def _note(self, places: list[int], diagnosis: Diagnosis) -> None:
        windows = self.experiment.windows
        if diagnosis.repaired is None:
            self.misfits |= dict.fromkeys(places, diagnosis.slip)
            self.strained_quarters.add(windows[places[0]].quarter)
        elif diagnosis.slip:
            self.repairs |= dict.fromkeys(places, diagnosis.slip)
            repaired = dict(zip(places, diagnosis.repaired, strict=True))
            windows = [repaired.get(place, window) for place, window in enumerate(windows)]
            self.experiment = self.experiment._replace(windows=windows)

    @property
    def is_understood(self) -> bool:
        return len(self.misfits) < len(self.experiment.windows) / 2

    def deciding(self) -> Experiment:
        """Without the windows that are not understood, if they are a minority."""
        if not self.misfits or not self.is_understood:
            return self.experiment
        is_kept = [n not in self.misfits for n in range(len(self.experiment.windows))]
        return _of_windows(self.experiment, np.array(is_kept))

    def caveats(self, unit: str) -> tuple[Caveat, ...]:
        """One on the misfits and one on the repairs, each with its first slip, and the measurements' own."""
        found = []
        if self.misfits:
            slip = next(iter(self.misfits.values()))
            cause = f": {slip}" if slip else ""
            sequel = "That is left out, and the others decide." if self.is_understood else _REMEDY
            text = f"The light out of transit does not fit the catalogue{self._where(self.misfits, unit)}"
            found.append(Caveat(Need.SCENE, f"{text}{cause}. {sequel}", self.is_understood))
        if self.repairs:
            slip = next(iter(self.repairs.values()))
            text = f"Out of transit{self._where(self.repairs, unit)}, {slip}. That is allowed for."
            found.append(Caveat(Need.SCENE, text, is_repaired=True))
        if self.fits_poorly and not found:
            found.append(Caveat(Need.SCENE, _POOR_FIT, is_repaired=True))
        if self.may_have_sky and self.is_understood:
            found.append(Caveat(Need.SCENE, _SKY_LEFT_IN))
        return (*found, *caveats_of(self.deciding()))

    def _where(self, slips: dict[int, str], unit: str) -> str:
        if len(self.experiment.windows) == 1:
            return ""
        first: SignalWindow = self.experiment.windows[next(iter(slips))]
        others = f" and {len(slips) - 1} more window(s)" if len(slips) > 1 else ""
        return f" in {unit} {first.unit} of quarter {first.quarter}{others}"


def _rejected_for_their_sky(
    evidence: Evidence, experiments: list[Experiment], priors: Priors, settings: Settings
) -> list[int]:
    """The signals whose target is rejected, but fits once the sky is a free parameter.

    In the levels of a bright star's masks, a sky can pass for a wider PSF. It shows only in that it dilutes
    the second depth. Most rivals deepen that, so few signals need this second test.
    """
    rate = settings.vet.false_alarm_rate
    signals = evidence.signals
    numbers = signals.index[(signals["p_value"] < rate) & signals["is_second_depth_short"]]
    if numbers.empty:
        return []
    calibration = settings.calibration.model_copy(update={"background_e": _SKY_E})
    with_sky = settings.model_copy(update={"calibration": calibration})
    again = localise([experiments[number] for number in numbers], priors, with_sky).signals
    return numbers[again["p_value"] >= rate].tolist()


def _settle_disagreements(
    evidence: Evidence, experiments: list[Experiment], priors: Priors, settings: Settings, *, is_plato: bool
) -> Evidence:
    """The evidence once odd windows are dealt with, and with `is_odd_left_out` and `is_split`.

    - One odd part is left out if the others are a majority, show the event, and agree.
    - PLATO's groups or cameras of one quarter saw the same events, so no event has spoilt one of them. The
      evidence stands if a majority saw nothing, as with a ghost, or if a neighbour explains them best. Its
      wings are then only a little other than modelled.
    - Otherwise each side is tested by itself. Those that show the event must be a majority, and must all
      reject the target.
    """
    rate = settings.vet.false_alarm_rate
    before = evidence.signals
    majorities = {}
    sides = []
    for signal in before[before["agreement_p_value"] < rate].itertuples():
        experiment = experiments[signal.Index]
        is_odd = windows_in(experiment, signal.odd_parts[0])
        is_outvoted = len(signal.odd_parts) == 1 and is_odd.mean() < 0.5
        is_concurrent = is_plato and _were_watched_by_others(experiment, is_odd)
        if is_outvoted and signal.others_event_sigma >= EVENT_SIGMA:
            majorities[signal.Index] = _of_windows(experiment, ~is_odd)
        elif not (is_concurrent and (is_outvoted or signal.neighbour_probability > _LIKELY)):
            sides += [(signal.Index, _of_windows(experiment, is_in)) for is_in in (is_odd, ~is_odd)]

    evidence = _tested_again(evidence, majorities, priors, settings)
    after = evidence.signals
    has_majority = before.index.isin(list(majorities))
    names_a_neighbour = (before["neighbour_probability"] > _LIKELY) & (
        after["neighbour_probability"] > _LIKELY
    )
    is_split = has_majority & ((after["agreement_p_value"] < rate) & ~names_a_neighbour).to_numpy()
    if sides:
        numbers, parts = zip(*sides, strict=True)
        apart = localise(list(parts), priors, settings).signals.assign(number=numbers)
        apart["share"] = [len(its.windows) / len(experiments[number].windows) for number, its in sides]
        showing = apart[apart["event_sigma"] >= EVENT_SIGMA].groupby("number")
        all_reject = (showing["p_value"].max() < rate) & (showing["share"].sum() > 0.5)
        is_split[list(numbers)] = True
        is_split[all_reject.index[all_reject]] = False
    signals = after.assign(is_odd_left_out=has_majority & ~is_split, is_split=is_split)
    signals[_OF_THE_PARTS] = before[_OF_THE_PARTS]
    return evidence._replace(signals=signals)


def _were_watched_by_others(experiment: Experiment, is_odd: np.ndarray) -> bool:
    """Whether each odd window has one of another unit in its quarter, which is not odd."""
    others = _of_windows(experiment, ~is_odd).windows
    return all(
        any(other.quarter == odd.quarter and other.unit != odd.unit for other in others)
        for odd in _of_windows(experiment, is_odd).windows
    )


def _of_windows(experiment: Experiment, is_kept: np.ndarray) -> Experiment:
    return experiment._replace(windows=[experiment.windows[n] for n in np.flatnonzero(is_kept)])


def _tested_again(
    evidence: Evidence,
    changed: dict[int, Experiment],
    priors: Priors,
    settings: Settings,
    shown: frozenset[int] = frozenset(),
) -> Evidence:
    """The evidence with that of some signals replaced. Those not in `shown` keep their pages as they were."""
    if not changed:
        return evidence
    numbers = np.array(list(changed))
    places = frozenset(place for place, number in enumerate(changed) if number in shown)
    again = localise(list(changed.values()), priors, settings, places)
    signals = pd.concat([evidence.signals.drop(numbers), again.signals.set_index(numbers)]).sort_index()
    signals[_OF_THE_LEVELS] = evidence.signals[_OF_THE_LEVELS]
    stars = [evidence.stars[~evidence.stars["number"].isin(numbers)]]
    stars.append(again.stars.assign(number=numbers[again.stars["number"]]))
    offset_px = evidence.offset_px.copy()
    offset_px[numbers] = again.offset_px
    covariance_px2 = evidence.covariance_px2.copy()
    covariance_px2[numbers] = again.covariance_px2
    return evidence._replace(
        signals=signals,
        stars=pd.concat(stars).sort_values("number", kind="stable", ignore_index=True),
        offset_px=offset_px,
        covariance_px2=covariance_px2,
        shown=evidence.shown | {int(numbers[place]): its for place, its in again.shown.items()},
    )
