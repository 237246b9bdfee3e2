"""`platofp assign`: choose the targets, plan, set the plan beside its rivals, and publish."""

import time
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from platofp_dask.assignment.budgets import capacities
from platofp_dask.assignment.codes import ECOB, EFX, METRIC_NAMES, NCOB, SFX, TCOB, TFX
from platofp_dask.assignment.onboard import OnBoard, Plan, choose_on_board
from platofp_dask.assignment.outputs import write_assignment
from platofp_dask.assignment.paper import plan as paper_plan
from platofp_dask.assignment.paper import rule
from platofp_dask.assignment.record import describe, share
from platofp_dask.cluster.client import Cluster
from platofp_dask.config import Settings
from platofp_dask.config.sources import all_keys, flatten
from platofp_dask.instrument.views import notices, unit_column
from platofp_dask.outputs.folders import OutputFolder
from platofp_dask.summary.headline_numbers import plain
from platofp_dask.summary.paper_rule import PAPER_METRICS
from platofp_dask.support.files import read_json, remove
from platofp_dask.support.log import log
from platofp_dask.survey.chosen_windows import read_false_positives
from platofp_dask.survey.results import ASSIGNMENT_FILES, PICTURES, RUN_FORMAT, Run
from platofp_dask.survey.revisit import Revisit

CURVE_SCALES = (0.125, 0.25, 0.5, 0.75, 1.0, 1.25, 1.5)


@dataclass
class _Comparison:
    """The strategies so far. Only the last one's plan is kept, and that is the one that is published."""

    on_board: OnBoard
    settings: Settings
    strategies: dict[str, dict[str, Any]] = field(default_factory=dict)
    curve: list[dict[str, Any]] = field(default_factory=list)
    more: dict[str, Any] = field(default_factory=dict)
    plan: Plan = field(init=False)

    def add(self, name: str, plan: Plan, totals: list[float] | None = None) -> None:
        """`totals` are the catches, weighted by priority, at each of CURVE_SCALES."""
        tests = "calibrated" if name == "calibrated" else "paper"
        self.plan, self.strategies[name] = plan, describe(plan, self.on_board, self.settings.budget, tests)
        weighted_fp = self.on_board.stars["priority"] @ self.on_board.by_star(plan.expected_fp) or np.nan
        shares = dict(zip(CURVE_SCALES, np.divide(totals, weighted_fp), strict=True)) if totals else {}
        if shares:
            shares[1.0] = self.strategies[name]["share_caught_by_priority"]
        self.curve += [
            {"strategy": name, "budget_scale": x, "share_caught": y}
            for x, y in shares.items()
            if np.isfinite(y)
        ]


def assign_metrics(run: Run, folder: OutputFolder, settings: Settings, cluster: Cluster) -> dict[str, Any]:
    """Write the assignment into a claimed run folder, and return the content of assignment.json."""
    start_s = time.perf_counter()
    revisit = Revisit(run, settings, folder.scratch, cluster)
    _tell_of_changed_settings(run, settings)
    on_board = choose_on_board(revisit)

    comparison = _Comparison(on_board, settings)
    paper_shapes = _plan_for_the_papers_tests(comparison, revisit)
    if settings.assign.tests == "calibrated":
        from platofp_dask.assignment.calibrated.plan import calibrated_plan

        plan, totals, account = calibrated_plan(on_board, paper_shapes, revisit, CURVE_SCALES)
        comparison.add("calibrated", plan, totals)
        comparison.more |= account

    record = plain(_record(comparison) | {"seconds": round(time.perf_counter() - start_s, 2)})
    # Staged apart from any run that is half-way, and moved into place together.
    staged = OutputFolder(folder.path, "next-assignment")
    remove(staged.staging)
    write_assignment(staged.staging, comparison.plan, on_board, record, settings)
    staged.publish(outdated=(*PICTURES, *ASSIGNMENT_FILES))
    return record


def _plan_for_the_papers_tests(comparison: _Comparison, revisit: Revisit) -> np.ndarray:
    """Add the readings of the rule and the optima, and return the library of the paper's masks."""
    on_board, settings, budget = comparison.on_board, revisit.settings, revisit.settings.budget
    is_tailored = settings.assign.tailored and settings.assign.tests == "paper"
    options = paper_plan.weigh(on_board, revisit, shapes=paper_plan.NO_SHAPES, search=is_tailored)
    if is_tailored:
        # Each search stops at a local optimum, so a shape learnt on another window often does better.
        # The workers try them all while the rivals are worked out here.
        library = paper_plan.paper_library(on_board, options, [TFX, ECOB], budget)
        with_library = paper_plan.start_weighing(on_board, revisit, shapes=library, search=False)
    shapes = paper_plan.paper_library(on_board, options, [EFX, SFX, ECOB], budget)
    catches = paper_plan.catches_of(on_board, options, shapes, settings)
    _add_rules(comparison, revisit, catches)
    # The paper has no tailored masks, so where the user fixes one, its own optimum takes the extended mask.
    untailored = replace(on_board, stars=on_board.stars.replace({"fixed": {TFX: EFX, TCOB: ECOB}}))
    metric, totals = paper_plan.optimum(untailored, catches, [EFX, SFX], budget, CURVE_SCALES)
    comparison.add("optimum", paper_plan.as_plan(on_board, catches, metric), totals)
    if is_tailored:
        options = with_library()
        catches = paper_plan.catches_of(on_board, options, library, settings)
        metric, totals = paper_plan.optimum(on_board, catches, [EFX, SFX, TFX], budget, CURVE_SCALES)
        comparison.add("tailored", paper_plan.as_plan(on_board, catches, metric), totals)
    comparison.more["without_budget"] = {
        METRIC_NAMES[code]: share(
            paper_plan.at_full_strength(options, "caught")[:, code], options["expected_fp"][:, 0]
        )
        for code in (EFX, SFX, NCOB, ECOB, TFX)
    }
    return shapes


def _add_rules(comparison: _Comparison, revisit: Revisit, catches: paper_plan.Catches) -> None:
    on_board, budget, parts = comparison.on_board, comparison.settings.budget, catches.parts
    drawn, typical = rule.drawn_wishes(on_board, parts), rule.typical_wishes(on_board, catches)
    asked = rule.rule_on_the_draw(drawn, catches, capacities(budget, on_board.n_units), cut=False)
    comparison.add("rule", paper_plan.as_plan(on_board, catches, asked))
    comparison.more["rule_on_its_own_draw"] = _own_draw_share(revisit, on_board, comparison.plan.metric)

    rooms = [capacities(budget, on_board.n_units, scale) for scale in CURVE_SCALES]
    readings = {
        "rule_cut": [rule.rule_on_the_draw(drawn, catches, room, cut=True) for room in rooms],
        "rule_fair": [rule.fair_rule(typical, catches, room) for room in rooms],
    }
    priority = on_board.stars["priority"].to_numpy()[parts.star]
    for name, metrics in readings.items():
        totals = [priority @ catches.of(metric) for metric in metrics]
        comparison.add(name, paper_plan.as_plan(on_board, catches, metrics[CURVE_SCALES.index(1)]), totals)


def _own_draw_share(revisit: Revisit, on_board: OnBoard, metric: np.ndarray) -> float:
    """What the rule catches of the very draw that it was chosen on, which nobody knows before observing."""
    unit, n_caught, n_fp = unit_column(revisit.settings), 0, 0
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


def _tell_of_changed_settings(run: Run, settings: Settings) -> None:
    """An assignment starts from the run's settings, so those of an earlier assignment can lapse unnoticed."""
    earlier, now = (
        flatten((read_json(run.path / "assignment.json") or {}).get("settings", {})),
        all_keys(settings),
    )
    if changes := [f"{key}: {old} -> {now.get(key)}" for key, old in earlier.items() if old != now.get(key)]:
        log.info("Replacing an assignment with other settings (%s)", "; ".join(changes))


def _record(comparison: _Comparison) -> dict[str, Any]:
    settings, on_board = comparison.settings, comparison.on_board
    name, chosen = list(comparison.strategies.items())[-1]
    realistic_fp = settings.assign.binary_share * chosen["expected_fp"]
    kept: dict[str, Any] = {"budget": True, "assign": True, "targets": {"list"}}
    if name == "calibrated":
        kept |= {"tolerance": True, "vet": {"false_alarm_rate"}}
    return {
        "format_version": RUN_FORMAT,
        "settings": settings.model_dump(mode="json", include=kept),
        "notices": notices(settings),
        "n_targets": len(on_board.stars),
        "n_rows": len(on_board.windows),
        "chosen": name,
        "expected_fp": chosen["expected_fp"],
        "share_caught": chosen["share_caught"],
        "share_planets_rejected": chosen["share_planets_rejected"],
        "realistic": {"fp": realistic_fp, "caught": realistic_fp * chosen["share_caught_by_star"]},
        "strategies": comparison.strategies,
        **comparison.more,
        "curve": comparison.curve,
    }
