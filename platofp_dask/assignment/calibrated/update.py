"""Updating a calibrated plan: as few changes as keep its catch near that of a fresh one.

Each change must be sent to the spacecraft, and puts a jump into a light curve. So a window stays where it is,
with its metric and masks, unless a change is worth its price. The library keeps its shapes, and gains some
where it has room. Workers then take three steps, tile by tile.

1. Review. Each window on board is exposed as it is, on today's sky, which gives the catch without an update.
   No mask is searched, so this is quick.
2. Renew. A window gets the run's place and nominal mask if it is new, if its star has left its middle (after
   a roll, all have), or if that lowers its noise by more than `assign.change_price_noise`.
3. Search again, in the renewed windows, and in all of a star that now misses `assign.change_price_fp` more
   FPs than when it was last searched (`missed_when_planned`). Other stars have less than that to win back.

`budgets.best_choice` then solves among the choices of `revision`. A star that was not searched can still give
up a slot to one that was.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from platofp_dask.assignment import budgets
from platofp_dask.assignment.calibrated.options import Options, no_options
from platofp_dask.assignment.calibrated.plan import (
    HELD,
    TEACHING_WINDOWS,
    in_drawn_order,
    name_metrics,
    scenes_with_conditions,
    search_masks,
    spend_spare_fluxes,
    star_conditions,
    tailor_sample,
    task_windows,
)
from platofp_dask.assignment.calibrated.power import NO_METRIC, rejection_table
from platofp_dask.assignment.calibrated.revision import KEPT, TOTALS, Carried, Revisions, revise_stars
from platofp_dask.assignment.calibrated.search import CENTROID_MASK, FLUX_MASK
from platofp_dask.assignment.library import Library, choose_shapes, linked
from platofp_dask.assignment.onboard import MetricPlan, OnBoard
from platofp_dask.assignment.slots import (
    EXTENDED_CENTROID,
    FLUX,
    IMAGETTE,
    METRIC_NAMES,
    NOT_FIXED,
    RESOURCE_OF,
    RESOURCES,
    SFX,
    capacities,
)
from platofp_dask.config import Settings
from platofp_dask.config.sources import all_keys
from platofp_dask.survey.kernel_inputs import Method
from platofp_dask.survey.plans import CORNER, MASKS, PLACE, Plan, extended_masks, placed, shape_numbers
from platofp_dask.survey.revisit import Revisit, TileWindows, first_rows, ranges
from platofp_dask.window.pixels import SIDE_PX

# A new window has its star within half a pixel of its centre. One is kept until the star is this far off on
# an axis, which leaves two pixels for the neighbours on that side. It is assumed.
_MOST_OFF_CENTRE_PX = 1.0
# All stars are searched again if this share of the windows comes or goes, or a budget changes by it, since
# slots are then worth something else. It is assumed.
_UPHEAVAL = 0.03
# The same holds if the test or the price has changed.
_TEST_KEYS = ("tolerance.", "vet.false_alarm_rate", "assign.tailored", "assign.change_price_fp")
# New shapes are tailored on at least this many windows. It is assumed: they take a second, and are all that a
# small patch has, whose library is too poor to serve alone.
_LEAST_TEACHING_WINDOWS = 1000
_EXPECTED_FP, _AS_IT_IS, _IMAGETTES = range(len(TOTALS))

_Parts = list[tuple[np.ndarray, Revisions]]  # the choices of some stars, each with their windows' rows


class Update(NamedTuple):
    on_board: OnBoard  # with each window's CORNER and nominal mask as they will be flown
    plan: MetricPlan
    missed_when_planned: np.ndarray  # by window: its share of the star's missed FPs, times its priority
    excess_noise: np.ndarray  # by window: of the earlier nominal mask, over the best; NaN if it had none
    expected_fp_without: np.ndarray  # by star, if the earlier plan stayed on board
    caught_without: np.ndarray
    n_searched: int  # windows


class _Outcome(NamedTuple):
    """What the three steps found, by window."""

    masks: np.ndarray  # [window, FLUX_MASK or CENTROID_MASK]: the best ones, where it was searched
    is_left_out: np.ndarray
    excess_noise: np.ndarray
    is_renewed: np.ndarray
    is_held: np.ndarray  # it needs no upload unless its star's choice changes it
    is_searched: np.ndarray


def update_plan(on_board: OnBoard, earlier: Plan, revisit: Revisit) -> Update:
    settings = revisit.settings
    rejection = rejection_table(settings.vet.false_alarm_rate)
    on_board = replace(on_board, windows=placed(on_board.windows, settings))
    table = earlier.windows()
    before = _windows_before(on_board, table)
    earlier_shapes = shape_numbers(table).index.to_numpy()
    is_upheaval = _is_upheaval(earlier, len(table), before["can_stay"].to_numpy(), settings)
    # On the flight field, that table and Arrow's spare buffers are a quarter of the memory.
    del table
    pa.default_memory_pool().release_unused()
    outcome, reviewed, searched, shapes = _revise(
        on_board, before, earlier_shapes, is_upheaval, revisit, rejection
    )

    flown = _flown(on_board, before, ~outcome.is_renewed, settings)
    totals = _totals(on_board, [*reviewed, *searched])
    choices = _gathered(on_board, [*reviewed, *searched])
    without = _totals(on_board, reviewed)
    del reviewed, searched
    pa.default_memory_pool().release_unused()
    plan = _solve(flown, before, outcome, totals, choices, shapes, settings)

    missed = on_board.stars["priority"].to_numpy() * on_board.by_star(plan.expected_fp - plan.expected_caught)
    missed_before = on_board.by_star(before["missed_when_planned"].to_numpy())
    is_planned_anew = on_board.by_star(~outcome.is_searched * 1) == 0
    missed_when_planned = np.where(is_planned_anew, missed, np.minimum(missed_before, missed))
    had_imagette = on_board.by_star((before["metric"] == IMAGETTE).to_numpy(int)) > 0
    is_new = np.isnan(without[:, _EXPECTED_FP])
    return Update(
        flown,
        plan,
        on_board.by_window(missed_when_planned / on_board.n_windows),
        outcome.excess_noise,
        np.where(is_new, totals[:, _EXPECTED_FP], without[:, _EXPECTED_FP]),
        np.nan_to_num(np.where(had_imagette, without[:, _IMAGETTES], without[:, _AS_IT_IS])),
        int(outcome.is_searched.sum()),
    )


def _windows_before(on_board: OnBoard, table: pd.DataFrame) -> pd.DataFrame:
    """For each window, whether it `can_stay` where it was, and if so its row of the earlier plan, else 0."""
    windows = on_board.windows
    keys = ["source_id", "unit"]
    rows = pd.MultiIndex.from_frame(table[keys]).get_indexer(pd.MultiIndex.from_frame(windows[keys]))
    earlier = {name: table[name].to_numpy() for name in ("ccd", *CORNER, *MASKS, "missed_when_planned")}
    earlier["metric"] = pd.Index(METRIC_NAMES).get_indexer(table["metric"]).astype(np.int8)
    # A window that is new has the row -1, and so takes the appended 0.
    before = pd.DataFrame({name: np.append(its, its.dtype.type(0))[rows] for name, its in earlier.items()})

    place_px = windows[PLACE].to_numpy() + windows[CORNER].to_numpy() - before[CORNER].to_numpy()
    is_near = (np.abs(place_px - SIDE_PX / 2) <= _MOST_OFF_CENTRE_PX).all(axis=1)
    # An edited plan may have a metric that no plan gives. Its window is then planned anew.
    can_stay = (rows >= 0) & (before["metric"] >= 0) & (before["ccd"] == windows["ccd"]) & is_near
    before.loc[~can_stay] = 0
    return before.assign(can_stay=can_stay)


def _is_upheaval(earlier: Plan, n_before: int, can_stay: np.ndarray, settings: Settings) -> bool:
    then = earlier.entry["settings"]
    now = all_keys(settings)
    has_other_test = any(value != now.get(key) for key, value in then.items() if key.startswith(_TEST_KEYS))
    has_other_budget = any(
        abs(now[f"budget.{name}"] - then[f"budget.{name}"]) > _UPHEAVAL * then[f"budget.{name}"]
        for name in (*RESOURCES, "mask_shapes")
    )
    n_come_or_gone = len(can_stay) + n_before - 2 * can_stay.sum()
    return has_other_test or has_other_budget or n_come_or_gone > _UPHEAVAL * n_before


def _flown(on_board: OnBoard, before: pd.DataFrame, holds_nominal: np.ndarray, settings: Settings) -> OnBoard:
    """The windows with the earlier place and nominal mask where they hold, and other masks to match."""
    windows = on_board.windows
    held = {name: np.where(holds_nominal, before[name], windows[name]) for name in (*CORNER, "mask_nom")}
    extended = extended_masks(held["mask_nom"], settings)
    # The run's secondary mask counts from the run's corner.
    has_runs_corner = np.all([held[name] == windows[name] for name in CORNER], axis=0)
    secondary = np.where(has_runs_corner, windows["mask_sec"], 0)
    secondary = np.where(holds_nominal & (before["metric"] == SFX), before["mask_second"], secondary)
    return replace(on_board, windows=windows.assign(**held, mask_ext=extended, mask_sec=secondary))


def _may_hold(on_board: OnBoard, before: pd.DataFrame, settings: Settings) -> tuple[np.ndarray, np.ndarray]:
    """The windows that may keep their nominal mask, and the shapes that the library must then have.

    Which windows are renewed is not yet known, so it needs both their masks and the run's. If that is too
    many, those with a shape that the run lacks are renewed, and failing that all.
    """
    can_stay = before["can_stay"].to_numpy()
    of_run = on_board.fixed_masks()
    for may_hold in (can_stay, can_stay & np.isin(before["mask_nom"], of_run)):
        required = np.union1d(of_run, _flown(on_board, before, may_hold, settings).fixed_masks())
        if np.count_nonzero(required) <= settings.budget.mask_shapes:
            return may_hold, required
    return np.zeros_like(can_stay), of_run


def _revise(
    on_board: OnBoard,
    before: pd.DataFrame,
    earlier_shapes: np.ndarray,
    is_upheaval: bool,
    revisit: Revisit,
    rejection: np.ndarray,
) -> tuple[_Outcome, _Parts, _Parts, np.ndarray]:
    """Have the workers take the three steps. Gives their findings, and the library's shapes."""
    settings = revisit.settings
    may_hold, required = _may_hold(on_board, before, settings)
    shapes = _staying_shapes(required, before["mask_second"][may_hold], earlier_shapes, settings)
    windows = task_windows(_flown(on_board, before, before["can_stay"].to_numpy(), settings))
    is_as_listed = np.where(
        windows["fixed"] == NOT_FIXED, before["metric"] != IMAGETTE, before["metric"] == windows["fixed"]
    )
    may_stay = may_hold & is_as_listed & np.isin(before["mask_second"], np.r_[0, shapes])
    windows = windows.assign(
        **{held: before[name] for held, name in zip(HELD, (*CORNER, "mask_nom"), strict=True)},
        held_second=before["mask_second"],
        held_metric=before["metric"],
        run_mask_ext=on_board.windows["mask_ext"],
        run_mask_sec=on_board.windows["mask_sec"],
        missed_when_planned=before["missed_when_planned"],
        priority=on_board.by_window(on_board.stars["priority"].to_numpy()),
        may_hold=may_hold,
        may_stay=may_stay,
        must_search=~may_stay | is_upheaval,
    )
    windows[["own_flux", "own_centroid"]], shapes = _with_new_shapes(
        on_board, windows, shapes, revisit, rejection
    )

    library = linked(shapes if settings.assign.tailored else shapes[:0])
    shared = {"rejection": rejection, "library": library, "shapes": shapes}
    n_windows = len(windows)
    flags = np.zeros((4, n_windows), bool)
    outcome = _Outcome(np.zeros((n_windows, 2), np.int64), flags[0], np.zeros(n_windows), *flags[1:])
    reviewed: _Parts = []
    searched: _Parts = []
    tiles = revisit.map_tiles("Updating", _revise_tile, windows, **shared)
    for rows, (its_outcome, its_reviewed, its_searched) in tiles:
        for whole, part in zip(outcome, its_outcome, strict=True):
            whole[rows] = part
        reviewed += [(rows[places], choices) for places, choices in its_reviewed]
        searched += [(rows[places], choices) for places, choices in its_searched]
    return outcome, reviewed, searched, shapes


def _staying_shapes(
    required: np.ndarray, held_second: pd.Series, earlier: np.ndarray, settings: Settings
) -> np.ndarray:
    """The earlier plan's shapes stay, since they are on board until the upload ends.

    Only those that are least used make way, and only for the required ones.
    """
    uses = held_second.value_counts()
    bids = [(uses.index.to_numpy(), uses.to_numpy(float)), (earlier, np.full(len(earlier), 0.5))]
    return choose_shapes(required, bids, settings.budget.mask_shapes)


def _with_new_shapes(
    on_board: OnBoard, windows: pd.DataFrame, staying: np.ndarray, revisit: Revisit, rejection: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The best masks of a sample of the windows (0 for the others), and the library with the best of those.

    New shapes get half of the room that is left, so that the next update finds some too. The sample takes
    first the windows that are sure to be searched, and no more than there is room for shapes.
    """
    settings = revisit.settings
    n_free = settings.budget.mask_shapes - len(staying)
    if settings.assign.tailored:
        order = in_drawn_order(windows)
        order = order[np.argsort(~windows["must_search"].to_numpy()[order], kind="stable")]
        n_wanted = np.clip(windows["must_search"].sum(), _LEAST_TEACHING_WINDOWS, TEACHING_WINDOWS)
        sample = np.sort(order[: min(n_wanted, n_free)])
        own_masks, bids = tailor_sample(on_board, windows, sample, revisit, rejection)
    else:
        own_masks = np.zeros((len(windows), 2), np.int64)
        names = ("mask_ext", "mask_sec", "run_mask_ext", "run_mask_sec")
        bids = [(windows[name].to_numpy(), np.ones(len(windows))) for name in names]
    chosen = choose_shapes(staying, bids, len(staying) + (n_free + 1) // 2)
    # Searches start from the first shapes, which must stay the most used.
    return own_masks, np.r_[staying, chosen[~np.isin(chosen, staying)]]


def _revise_tile(
    job: TileWindows, method: Method, rejection: np.ndarray, library: Library, shapes: np.ndarray
) -> tuple[_Outcome, _Parts, _Parts]:
    """Gives the windows' outcome, the choices from the review, and those of the stars that were searched."""
    tile = _TileUpdate(job, method, rejection, library, shapes)
    columns = job.columns
    prices = method.settings.assign
    star = pd.factorize(columns["source_id"])[0]

    kept, reviewed = tile.review()
    missed = np.zeros(star[-1] + 1)
    for rows, choices in reviewed:
        missed[np.unique(star[rows])] = choices.totals[:, _EXPECTED_FP] - choices.totals[:, _AS_IT_IS]
    loss = columns["priority"] * missed[star] - np.bincount(star, columns["missed_when_planned"])[star]

    is_renewed = ~columns["may_hold"] | (kept.excess_noise > prices.change_price_noise)
    is_held = columns["may_stay"] & ~is_renewed
    is_searched = columns["must_search"] | is_renewed | (loss > prices.change_price_fp)
    outcome = _Outcome(kept.masks, kept.is_left_out, kept.excess_noise, is_renewed, is_held, is_searched)
    rows = np.flatnonzero(np.isin(star, star[is_searched]))
    if not len(rows):
        return outcome, reviewed, []

    kept = _rows_of(kept, rows)
    searched, choices = tile.of(rows).search_again(kept, is_renewed[rows], is_held[rows], is_searched[rows])
    outcome.masks[rows] = searched.masks
    outcome.is_left_out[rows] = searched.is_left_out
    return outcome, reviewed, [(rows, choices)]


@dataclass(frozen=True)
class _TileUpdate:
    """The windows of some stars of one tile."""

    job: TileWindows
    method: Method
    rejection: np.ndarray
    library: Library
    shapes: np.ndarray

    def of(self, rows: np.ndarray) -> "_TileUpdate":
        return self._with({name: column[rows] for name, column in self.job.columns.items()})

    def review(self) -> tuple[Options, _Parts]:
        """The windows' options as they are on board, and the choices that their stars have with those."""
        columns = self.job.columns
        state = _state(columns["held_metric"])
        kept = no_options(columns["is_flagged"], self.method.settings.window.max_listed)
        kept.masks[:, FLUX_MASK] = np.where(state == 1 + FLUX, columns["held_second"], 0)
        kept.masks[:, CENTROID_MASK] = np.where(state == 1 + EXTENDED_CENTROID, columns["held_second"], 0)
        kept.is_offered[:] = np.arange(KEPT) == state[:, None]
        kept.is_offered[:, NO_METRIC] = True
        rows = np.flatnonzero(columns["held_nominal"])
        if not len(rows):
            return kept, []
        self._fill(kept, rows)
        on_board = kept if len(rows) == len(state) else _rows_of(kept, rows)
        is_held = np.ones(len(rows), bool)
        return kept, [(rows, self.of(rows)._choices(on_board, on_board, state[rows], is_held, ~is_held))]

    def search_again(
        self, kept: Options, is_renewed: np.ndarray, is_held: np.ndarray, is_searched: np.ndarray
    ) -> tuple[Options, Revisions]:
        """The options with new masks where they are searched, and the stars' choices."""
        columns = self.job.columns
        of_run = {name: columns[f"run_{name}"] for name in ("mask_ext", "mask_sec")}
        of_run["held_nominal"] = np.zeros_like(columns["held_nominal"])
        renewed = {name: np.where(is_renewed, value, columns[name]) for name, value in of_run.items()}
        searched = no_options(columns["is_flagged"], self.method.settings.window.max_listed)
        self._with(columns | renewed)._fill(searched, np.flatnonzero(is_searched))
        # Both have every window, and differ only in the masks of those that are held and were searched.
        for of_kept, of_searched in zip(kept, searched, strict=True):
            of_searched[~is_searched] = of_kept[~is_searched]
            of_kept[~is_held] = of_searched[~is_held]
        state = _state(np.where(columns["fixed"] == NOT_FIXED, columns["held_metric"], columns["fixed"]))
        return searched, self._choices(kept, searched, state, is_held, is_searched)

    def _with(self, columns: dict[str, np.ndarray]) -> "_TileUpdate":
        return replace(self, job=self.job._replace(columns=columns))

    def _fill(self, options: Options, rows: np.ndarray) -> None:
        """The scenes are made for each step, since those of 24 cameras together would fill the memory."""
        scenes = scenes_with_conditions(self.of(rows).job, self.method, self.rejection)
        placed_scenes = (
            (rows[its], scene, targets, conditions) for its, scene, targets, conditions in scenes
        )
        search_masks(options, self.job.columns, placed_scenes, self.library, self.shapes)

    def _choices(
        self,
        kept: Options,
        searched: Options,
        state: np.ndarray,
        is_held: np.ndarray,
        is_searched: np.ndarray,
    ) -> Revisions:
        columns = self.job.columns
        price_fp = self.method.settings.assign.change_price_fp / columns["priority"]
        is_fixed = columns["fixed"] != NOT_FIXED
        carried = Carried(state, is_held, is_searched, is_fixed, np.array(columns["unit_bit"]), price_fp)
        conditions = star_conditions(self.method, self.rejection)
        return revise_stars(kept, searched, first_rows(columns["source_id"]), carried, conditions)


def _state(metric: np.ndarray) -> np.ndarray:
    """NO_METRIC, or 1 + the resource that a metric takes."""
    return (RESOURCE_OF[metric] + 1).astype(np.int8)


def _rows_of(options: Options, rows: np.ndarray) -> Options:
    return Options(*(array[rows] for array in options))


def _totals(on_board: OnBoard, parts: _Parts) -> np.ndarray:
    """[star, TOTALS], from the last part that has each star. NaN if none has."""
    totals = np.full((len(on_board.stars), len(TOTALS)), np.nan)
    for rows, choices in parts:
        totals[on_board.stars_of(rows)] = choices.totals
    return totals


def _gathered(on_board: OnBoard, parts: _Parts) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Each star's first choice, and the choices' `caught`, `slots` and `changed`, from its last part."""
    first = np.zeros(len(on_board.stars), np.int64)
    counts = np.zeros(len(on_board.stars), np.int64)
    n_choices = 0
    for rows, choices in parts:
        stars = on_board.stars_of(rows)
        counts[stars] = choices.counts
        first[stars] = n_choices + choices.counts.cumsum() - choices.counts
        n_choices += len(choices.caught)
    places = ranges(first, counts)
    caught = np.concatenate([np.empty(0), *(choices.caught for _, choices in parts)])
    no_slots = np.empty((0, len(RESOURCES)), np.uint32)
    slots = np.concatenate([no_slots, *(choices.slots for _, choices in parts)])
    changed = np.concatenate([np.empty(0, np.uint32), *(choices.changed for _, choices in parts)])
    return np.r_[0, counts.cumsum()], caught[places], slots[places], changed[places]


def _solve(
    flown: OnBoard,
    before: pd.DataFrame,
    outcome: _Outcome,
    totals: np.ndarray,
    choices: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    shapes: np.ndarray,
    settings: Settings,
) -> MetricPlan:
    first, caught, slots, changed = choices
    priority = np.repeat(flown.stars["priority"].to_numpy(), np.diff(first))
    worth = priority * caught - settings.assign.change_price_fp * np.bitwise_count(changed)
    room = capacities(settings.budget, flown.n_units)
    chosen = budgets.best_choice(budgets.StarChoices(first, worth, slots, flown.n_units), room).chosen
    slots = slots[chosen]
    caught = np.where(flown.stars["fixed"] == IMAGETTE, totals[:, _IMAGETTES], caught[chosen])

    # A spare flux is not worth a change, so only a window that is uploaded anyway gets one.
    has_no_fp = flown.by_window(totals[:, _EXPECTED_FP] == 0)
    is_idle = has_no_fp & ~outcome.is_left_out & ~outcome.is_held
    spend_spare_fluxes(flown, slots, room, outcome.masks, shapes, is_idle)
    metric, mask_second = name_metrics(flown, slots, outcome.masks)
    stays = outcome.is_held & ((flown.by_window(changed[chosen]) & flown.unit_bits) == 0)

    expected_caught = flown.by_window(caught / flown.n_windows)
    return MetricPlan(
        np.where(stays, before["metric"], metric),
        np.where(stays, before["mask_second"], mask_second),
        flown.by_window(totals[:, _EXPECTED_FP] / flown.n_windows),
        expected_caught,
        expected_caught,
        settings.vet.false_alarm_rate,
    )
