"""`platofp assign`: choose the targets, make a plan or update one, and publish it with those before it."""

import time
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from platofp_dask.assignment.onboard import (
    OnBoard,
    Rivals,
    choose_on_board,
    require_room_for_fixed,
    with_budgets_for,
)
from platofp_dask.assignment.outputs import assignment_tables, planned_windows, update_tables
from platofp_dask.assignment.paper import plan as paper_plan
from platofp_dask.assignment.paper import rule
from platofp_dask.assignment.slots import ECOB, EFX, METRIC_NAMES, NCOB, SFX, TCOB, TFX, capacities
from platofp_dask.assignment.strategies import CURVE_SCALES, Strategies, share
from platofp_dask.cluster.client import Cluster
from platofp_dask.config import BudgetSettings, Settings
from platofp_dask.config.sources import all_keys, flatten
from platofp_dask.errors import PlatofpError
from platofp_dask.instrument.pointing import unit_column
from platofp_dask.outputs.folders import OutputFolder
from platofp_dask.summary.paper_rule import PAPER_METRICS
from platofp_dask.summary.tables import plain
from platofp_dask.support.files import remove
from platofp_dask.support.log import log
from platofp_dask.survey.assigned import (
    ASSIGNMENT_FILES,
    AssignmentRecord,
    Strategy,
    assignment_settings,
    write_assignment,
)
from platofp_dask.survey.plans import Plan, joined, keep_changes, new_plan, plan_table, plans_of, stage_plans
from platofp_dask.survey.results import PICTURES, Run
from platofp_dask.survey.revisit import Revisit, read_false_positives


class Earlier(NamedTuple):
    """The plan to update, and all that its run keeps."""

    plan: Plan
    history: list[Plan]


def plan_to_update(earlier_run: Run, run: Run) -> Earlier:
    history = plans_of(earlier_run).kept
    if not history:
        raise PlatofpError(
            f"{earlier_run.path} has no plan to update. Make the first with 'platofp assign --calibrated'."
        )
    plan = history[-1]
    if not plan.is_calibrated:
        raise PlatofpError(
            f"The last plan of {earlier_run.path}, {plan.id}, is for the paper's tests. Only a calibrated "
            "plan can be updated. Make one with 'platofp assign --calibrated'."
        )
    if plan.entry["view"] != run.settings.field.view:
        raise PlatofpError(
            f"Plan {plan.id} of {earlier_run.path} has field.view = {plan.entry['view']}, but {run.path} has "
            f"{run.settings.field.view}. Make the run with the same view, or a fresh plan without --from."
        )
    date = run.settings.field.date
    if date and plan.entry["date"] and date.isoformat() < plan.entry["date"]:
        log.warning(f"{run.path} is for {date}, before the plan that it updates, of {plan.entry['date']}.")
    return Earlier(plan, history)


def assign_metrics(
    run: Run, folder: OutputFolder, asked: Settings, cluster: Cluster, earlier: Earlier | None = None
) -> dict[str, Any]:
    """Write the assignment into a claimed run folder, and return the content of assignment.json."""
    start_s = time.perf_counter()
    history = joined([plans_of(run).kept, earlier.history if earlier else []])
    on_board = choose_on_board(Revisit(run, asked, folder.scratch, cluster))
    settings = with_budgets_for(on_board, asked)
    _tell_of_changed_settings(
        earlier.plan.entry["settings"] if earlier else assignment_settings(run), settings
    )
    require_room_for_fixed(on_board, settings)

    revisit = Revisit(run, settings, folder.scratch, cluster)
    strategies, table, others = (
        _update(on_board, earlier.plan, revisit) if earlier else _afresh(on_board, revisit)
    )
    _require_within_budgets(strategies.chosen, settings.budget)

    record: AssignmentRecord = plain(strategies.record())
    plan = new_plan(
        table, run, flatten(record["settings"]), all_keys(asked), earlier.plan if earlier else None
    )
    record["plan_id"] = plan.id
    record["earlier_plan_id"] = plan.entry["earlier_plan_id"]
    if (left_out := on_board.left_out) is not None:
        record["n_left_out"] = left_out.loc[~left_out["is_on_board_elsewhere"], "source_id"].nunique()
    record["seconds"] = round(time.perf_counter() - start_s, 2)

    # Staged apart from any run that is half-way, and moved into place together.
    staged = OutputFolder(folder.path, "next-assignment")
    remove(staged.staging)
    tables = assignment_tables(table, strategies.plan, on_board, record, others, settings)
    write_assignment(staged.staging, record, tables)
    stage_plans(joined([history, [plan]]), staged)
    if earlier and earlier.plan.id != plan.id:
        keep_changes(earlier.plan, plan, staged)
    staged.publish(outdated=(*PICTURES, *ASSIGNMENT_FILES))
    return dict(record)


def _afresh(on_board: OnBoard, revisit: Revisit) -> tuple[Strategies, pd.DataFrame, dict[str, pd.DataFrame]]:
    """A plan that knows no earlier one, beside its rivals. Gives them, and the plan's table."""
    settings = revisit.settings
    strategies = Strategies(on_board, settings)
    if settings.assign.tests == "calibrated":
        _plan_for_both_tests(strategies, revisit)
    else:
        _plan_for_the_papers_tests(strategies, revisit)
    return strategies, plan_table(planned_windows(strategies.plan, on_board, settings), None), {}


def _plan_for_both_tests(strategies: Strategies, revisit: Revisit) -> None:
    """Add the paper's plans, and then the calibrated one, whose rivals they are."""
    from platofp_dask.assignment.calibrated.ahead import compiling_the_plan
    from platofp_dask.assignment.calibrated.plan import calibrated_plan
    from platofp_dask.assignment.calibrated.sample import study_sample

    on_board = strategies.on_board
    with compiling_the_plan(on_board, revisit):
        paper_shapes, rivals = _plan_for_the_papers_tests(strategies, revisit)
        plan, totals, account = calibrated_plan(on_board, paper_shapes, revisit, CURVE_SCALES)
        strategies.add("calibrated", plan, totals)
        strategies.yardsticks.update(account)
        if plan.expected_fp.any():
            strategies.yardsticks["sample"] = study_sample(on_board, plan, rivals, revisit)


def _update(
    on_board: OnBoard, earlier: Plan, revisit: Revisit
) -> tuple[Strategies, pd.DataFrame, dict[str, pd.DataFrame]]:
    """The same for an update, which has no rivals but the earlier plan, and tables of what it changes."""
    from platofp_dask.assignment.calibrated.update import update_plan

    settings = revisit.settings
    update = update_plan(on_board, earlier, revisit)
    before = earlier.windows()
    strategies = Strategies(update.on_board, settings)
    strategies.add("calibrated", update.plan)
    windows = planned_windows(update.plan, update.on_board, settings, update.missed_when_planned)
    table = plan_table(windows, before)
    strategies.yardsticks["update"], others = update_tables(before, table, update, settings)
    return strategies, table, others


def _plan_for_the_papers_tests(strategies: Strategies, revisit: Revisit) -> tuple[np.ndarray, Rivals]:
    """Add the readings of the rule and the optima. Gives the library of the paper's masks, and two rivals."""
    on_board = strategies.on_board
    settings = revisit.settings
    budget = revisit.settings.budget
    is_tailored = settings.assign.tailored and settings.assign.tests == "paper"
    options = paper_plan.weigh(on_board, revisit, shapes=paper_plan.NO_SHAPES, search=is_tailored)
    if is_tailored:
        # Each search stops at a local optimum, so a shape learnt on another window often does better.
        # The workers try them all while the rivals are worked out here.
        library = paper_plan.paper_library(on_board, options, [TFX, ECOB], budget)
        with_library = paper_plan.start_weighing(on_board, revisit, shapes=library, search=False)
    shapes = paper_plan.paper_library(on_board, options, [EFX, SFX, ECOB], budget)
    catches = paper_plan.catches_of(on_board, options, shapes, settings)
    _add_rules(strategies, revisit, catches)
    rivals = {"rule_fair": (strategies.plan.metric.astype(np.int8), strategies.plan.mask_second)}
    # The paper has no tailored masks, so where the user fixes one, its own optimum takes the extended mask.
    untailored = replace(on_board, stars=on_board.stars.replace({"fixed": {TFX: EFX, TCOB: ECOB}}))
    metric, totals = paper_plan.optimum(untailored, catches, [EFX, SFX], budget, CURVE_SCALES)
    strategies.add("optimum", paper_plan.as_plan(on_board, catches, metric), totals)
    rivals["optimum"] = (strategies.plan.metric.astype(np.int8), strategies.plan.mask_second)
    if is_tailored:
        options = with_library()
        catches = paper_plan.catches_of(on_board, options, library, settings)
        metric, totals = paper_plan.optimum(on_board, catches, [EFX, SFX, TFX], budget, CURVE_SCALES)
        strategies.add("tailored", paper_plan.as_plan(on_board, catches, metric), totals)
    strategies.yardsticks["without_budget"] = {
        METRIC_NAMES[code]: share(
            paper_plan.at_full_strength(options, "caught")[:, code], options["expected_fp"][:, 0]
        )
        for code in (EFX, SFX, NCOB, ECOB, TFX)
    }
    return shapes, rivals


def _add_rules(strategies: Strategies, revisit: Revisit, catches: paper_plan.Catches) -> None:
    on_board = strategies.on_board
    budget = strategies.settings.budget
    parts = catches.parts
    drawn = rule.drawn_wishes(on_board, parts)
    typical = rule.typical_wishes(on_board, catches)
    asked = rule.rule_on_the_draw(drawn, catches, capacities(budget, on_board.n_units), cut=False)
    strategies.add("rule", paper_plan.as_plan(on_board, catches, asked))
    strategies.yardsticks["rule_on_its_own_draw"] = _own_draw_share(revisit, on_board, strategies.plan.metric)

    rooms = [capacities(budget, on_board.n_units, scale) for scale in CURVE_SCALES]
    readings = {
        "rule_cut": [rule.rule_on_the_draw(drawn, catches, room, cut=True) for room in rooms],
        "rule_fair": [rule.fair_rule(typical, catches, room) for room in rooms],
    }
    priority = on_board.stars["priority"].to_numpy()[parts.star]
    for name, metrics in readings.items():
        totals = [priority @ catches.of(metric) for metric in metrics]
        strategies.add(name, paper_plan.as_plan(on_board, catches, metrics[CURVE_SCALES.index(1)]), totals)


def _own_draw_share(revisit: Revisit, on_board: OnBoard, metric: np.ndarray) -> float:
    """What the rule catches of the very draw that it was chosen on, which nobody knows before observing."""
    unit = unit_column(revisit.settings)
    n_caught = 0
    n_fp = 0
    windows = on_board.windows[["source_id", unit, "tile"]].assign(metric=metric)
    names = [tile.name for tile in revisit.store.tiles]
    for tile, rows in windows.groupby("tile"):
        fps = read_false_positives(revisit.run, names[tile], ["target_id", unit, *PAPER_METRICS])
        fps = fps.merge(rows.rename(columns={"source_id": "target_id"}))
        n_caught += sum(
            (fps[name] & (fps["metric"] == METRIC_NAMES.index(name))).sum() for name in PAPER_METRICS
        )
        n_fp += len(fps)
    return n_caught / (n_fp or np.nan)


def _tell_of_changed_settings(earlier: dict[str, Any], settings: Settings) -> None:
    """An assignment starts from the run's settings, so those of an earlier assignment can lapse unnoticed."""
    now = all_keys(settings)
    if changes := [f"{key}: {old} -> {now.get(key)}" for key, old in earlier.items() if old != now.get(key)]:
        log.info("Replacing an assignment with other settings (%s)", "; ".join(changes))


def _require_within_budgets(strategy: Strategy, budget: BudgetSettings) -> None:
    """The planners keep to the budgets. This last check counts from the plan as it would be written."""
    for name, n_used in strategy["used"].items():
        if n_used > getattr(budget, name):
            raise PlatofpError(
                f"The plan takes {n_used:,} of budget.{name}, which is {getattr(budget, name):,}, so it is "
                "not written. This is a fault of platofp: please report it with your settings."
            )
