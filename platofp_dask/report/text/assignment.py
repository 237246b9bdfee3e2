"""What the terminal and the page say of an assignment. What an older record lacks is left out.

A calibrated plan also has a sample, which gives its catch by the signal's depth and against jitter.
Only like stands beside like: a table has either the paper's tests or that of `vet`, and one way of counting.
"""

from collections.abc import Mapping
from typing import Any, cast

from platofp_dask.report.text.blocks import Block, Notice, TableBlock, show
from platofp_dask.report.text.labels import LIMIT_NAMES, number, percent
from platofp_dask.survey.assigned import (
    CAMERAS_FOLDER,
    CHANGES_FILE,
    LEFT_OUT_FILE,
    LIBRARY_FILE,
    LOSSES_FILE,
    NEW_SHAPES_FILE,
    WINDOWS_CSV,
    WINDOWS_FILE,
    AssignmentRecord,
    Catch,
    DepthCatch,
    JitterCatch,
    Sample,
    Strategy,
)
from platofp_dask.survey.results import SYNTHETIC_NOTICE, Run

STRATEGY_NAMES = {
    "rule": "The paper's rule, knowing one draw of eclipses, with no budgets",
    "rule_cut": "The same, cut to the budgets",
    "rule_fair": "The paper's rule at its best",
    "optimum": "Optimum of the paper's metrics",
    "tailored": "Optimum with tailored masks",
    "calibrated": "This plan",
}
_SHARED_LIMITS = ("flux", "nominal_centroids", "extended_centroids", "mask_shapes")
_ESCAPES = {
    "too_close": "Too close: within 0.5 px of the target",
    "too_faint": "Farther away, but too faint or saturated",
    "no_budget": "No budget left, or the list fixes another metric",
}
UPDATE_WORDS = (
    "An update keeps each window's place, metric and masks unless a change is worth its price. Both catches "
    "are of today's targets on today's sky. A new nominal mask is chosen for its lower noise, and may cost a "
    "little of the catch."
)
RIVALS_WORDS = (
    "Every row faces the test of 'platofp vet', with the same targets, and counts each star once. The "
    "paper's rows have its metrics and masks within the same budgets."
)
PAPER_WORDS = (
    "Nobody knows the eclipses before observing, so the table averages over all of them. At its best, the "
    "rule decides on the mean eclipse, gives scarce metrics to those who need them most, and sends the "
    "others to idle ones. It heeds no priorities and no fixed metrics, which the optima do."
)


def paper_strategies(record: AssignmentRecord) -> dict[str, Strategy]:
    return {name: plan for name, plan in record["strategies"].items() if name != "calibrated"}


def has_priorities(record: AssignmentRecord) -> bool:
    plans = record["strategies"].values()
    return any(plan.get("share_caught_by_priority") not in (None, plan["share_caught"]) for plan in plans)


def strategies_table(record: AssignmentRecord) -> TableBlock:
    """For each way of assigning under the paper's tests: its catch, its cost in planets, and its slots."""
    shares = {"share_caught": "FPs\ncaught (%)"}
    if has_priorities(record):  # the optima make this highest, so it comes first
        shares = {
            "share_caught_by_priority": "Caught by\npriority (%)",
            "share_caught": "Caught,\nunweighted",
        }
    shares |= {
        "share_planets_rejected": "Jupiters\nrejected (%)",
        "share_caught_diff": "Caught with\ndiff. noise",
    }
    rows = [
        [
            STRATEGY_NAMES[name],
            *(percent(cast(dict[str, Any], plan).get(key)) for key in shares),
            *(number(plan["used"][limit]) for limit in _SHARED_LIMITS),
            "yes" if plan["fits"] else "no",
        ]
        for name, plan in paper_strategies(record).items()
    ]
    budgets = (number(record["settings"]["budget"][limit]) for limit in _SHARED_LIMITS)
    rows.append(["Budget", *[""] * len(shares), *budgets, ""])
    limits = (LIMIT_NAMES[limit].replace(" ", "\n") for limit in _SHARED_LIMITS)
    caption = (
        "Under the paper's tests, counting each window: FPs, planets, and the use of one camera's budgets"
    )
    return TableBlock(caption, ["Assignment", *shares.values(), *limits, "Fits"], rows)


def calibrated_catches(record: AssignmentRecord) -> dict[str, tuple[float, float]]:
    """All that faces the test of `vet`, by its words: the share caught, and its error from sampling."""
    ours = (record["share_caught"], 0.0)
    if "update" in record:
        return {
            "The earlier plan, left as it is": (record["update"]["share_caught_without"], 0.0),
            "This plan": ours,
        }
    limits = record["limits"]
    rivals = record["sample"].get("rivals", {}) if "sample" in record else {}
    return {
        "Nominal depths alone, with no metric": (limits["nominal_depths_only"], 0.0),
        **{
            STRATEGY_NAMES[name]: (its["share_caught"], its["share_caught_error"])
            for name, its in rivals.items()
        },
        "This plan": ours,
        "The best metrics for every star, with no budgets": (limits["no_budgets"], 0.0),
        "Full imagettes and a perfectly known instrument": (limits["imagettes"], 0.0),
    }


def calibrated_tables(record: AssignmentRecord) -> list[TableBlock]:
    """A calibrated plan beside its rivals or the plan that it updates, and its use of the budgets."""
    form = ".2f" if "update" in record else ".1f"
    catches = [
        [words, percent(share, form) + (f" ± {percent(error)}" if error else "")]
        for words, (share, error) in calibrated_catches(record).items()
    ]
    used = record["strategies"]["calibrated"]["used"]
    budget = record["settings"]["budget"]
    slots = [[LIMIT_NAMES[name], number(used[name]), number(budget[name])] for name in _SHARED_LIMITS]
    return [
        TableBlock(
            "Under the test of 'platofp vet', counting each star once", ["", "FPs caught (%)"], catches
        ),
        TableBlock("The most that this plan asks of a camera", ["", "Used", "Budget"], slots),
    ]


def changes_table(record: AssignmentRecord) -> TableBlock:
    update = record["update"]
    rows = [
        ["Windows that come", update["n_came"], CHANGES_FILE],
        ["Windows that go", update["n_went"], CHANGES_FILE],
        [f"Windows that change, of {record['n_rows']:,}", update["n_changed"], CHANGES_FILE],
        ["Those with a new place or nominal mask", update["n_nominal_changed"], CHANGES_FILE],
        ["New shapes", update["n_new_shapes"], NEW_SHAPES_FILE],
        ["Stars that lose protection", update["n_stars_losing"], LOSSES_FILE],
    ]
    caption = f"What changes from plan {record['earlier_plan_id']}"
    return TableBlock(
        caption, ["", "Listed in", "Number"], [[str(a), str(c), f"{b:,}"] for a, b, c in rows], 2
    )


def upload_line(record: AssignmentRecord) -> str:
    """What there is to send to the spacecraft, in one line."""
    name = f"Plan {record['plan_id']}"
    if "update" not in record:
        n_shapes = record["strategies"][record["chosen"]]["used"]["mask_shapes"]
        return f"{name} is a fresh one. Upload all {record['n_rows']:,} windows and {n_shapes:,} shapes."
    update = record["update"]
    if record["plan_id"] == record["earlier_plan_id"]:
        return f"{name} stays as it is. If it is on board, there is nothing to upload."
    line = (
        f"{name} updates {record['earlier_plan_id']}. Upload {update['n_new_shapes']:,} new shapes and "
        f"{update['n_came'] + update['n_changed']:,} of {record['n_rows']:,} windows, and remove "
        f"{update['n_went']:,}."
    )
    if record["share_caught"] is None:
        return line
    return (
        f"{line} It catches {percent(record['share_caught'], '.2f')} % of FPs, against "
        f"{percent(update['share_caught_without'], '.2f')} % with no update."
    )


def remainder_tables(record: AssignmentRecord) -> list[TableBlock]:
    """What a fresh calibrated plan leaves, and what more slots would do."""
    if "escapes" not in record:
        return []
    escapes = [[words, percent(record["escapes"][name], "z.2f")] for name, words in _ESCAPES.items()]
    worth = [[LIMIT_NAMES[name], number(fps, ".4f")] for name, fps in record["slot_worth_fp"].items()]
    return [
        TableBlock("The FPs that escape", ["Cause", "% of all FPs"], escapes),
        TableBlock("What one more slot in every camera would buy", ["Budget", "FPs caught"], worth),
    ]


def planets_line(record: AssignmentRecord) -> str:
    rejected = record.get("share_planets_rejected")
    if record["chosen"] == "calibrated":
        return (
            f"The calibrated tests of 'platofp vet' are set to reject {percent(rejected, 'g')} % of "
            "real planets: that is vet.false_alarm_rate, not a result."
        )
    how_many = "many" if rejected is None else f"{percent(rejected)} % of"
    return (
        f"The paper's tests reject {how_many} real Jupiters "
        "here. To spare them, run 'platofp assign --calibrated', and judge signals with 'platofp vet'."
    )


def conditions_line(record: AssignmentRecord) -> str:
    """What a calibrated plan's figures rest on."""
    jitter_px = record["settings"]["tolerance"].get("jitter_px", 0)
    pointing = f"a jitter of {jitter_name(jitter_px)} px" if jitter_px else "perfect pointing"
    return (
        f"The plan's catches are computed, for {pointing} and an instrument within its tolerances. They "
        "count only the eclipses of catalogued neighbours, and so does the limit that imagettes set."
    )


def bound_line(record: AssignmentRecord) -> str:
    weighted = record["strategies"]["calibrated"]["share_caught_by_priority"]
    by_priority = (
        "" if weighted == record["share_caught"] else f"By priority it catches {percent(weighted)} %. "
    )
    return (
        f"{by_priority}No choice among these masks can catch over {percent(record['bound'], '.3f')} %, "
        f"so the plan is within {percent(record['gap'], 'z.4f')} points of their optimum."
    )


def realistic_line(record: AssignmentRecord) -> str:
    realistic = record["realistic"]
    by_star = record["strategies"][record["chosen"]]["share_caught_by_star"]
    line = (
        f"If {percent(record['settings']['assign']['binary_share'], 'g')} % of stars eclipse, expect "
        f"{realistic['fp']:,.1f} FPs, of which {realistic['caught']:,.1f} are caught."
    )
    if record["n_rows"] == record["n_targets"] or record["chosen"] == "calibrated":
        return line
    return f"The table counts each window. Counting each star once, {percent(by_star)} % are caught. {line}"


def show_assignment(content: Mapping[str, Any], run: Run) -> None:
    """`content` is what `assign` returns."""
    record = cast(AssignmentRecord, content)
    blocks: list[Block] = [Notice(SYNTHETIC_NOTICE)] if run.typed_summary.synthetic else []
    blocks += map(Notice, record["notices"])
    blocks.append(
        f"{record['n_targets']:,} of the run's {run.typed_summary.n_targets:,} targets are on board, with "
        f"{record['expected_fp']:,.1f} FPs expected if every neighbour eclipses"
    )
    if record["n_targets"] < run.typed_summary.n_targets and "n_left_out" not in record:
        blocks.append("They are those of targets.list, or else drawn from targets.onboard_range_p_mag.")
    if "n_left_out" in record:
        blocks.append(
            "The list exceeds a camera's budget of targets, so it is cut by priority. "
            f"{record['n_left_out']:,} stars are in no camera. {LEFT_OUT_FILE} has every window that is left "
            "out."
        )
    if "update" in record:
        blocks.append(changes_table(record))
    files = [
        upload_line(record),
        f"Assignment: {run.path / WINDOWS_FILE}, with {WINDOWS_CSV} and {LIBRARY_FILE}",
    ]
    if (run.path / CAMERAS_FOLDER).is_dir():
        files.append(f"A table for each camera: {run.path / CAMERAS_FOLDER}")
    show([*blocks, *_outcome(record), "\n".join(files)])


def _outcome(record: AssignmentRecord) -> list[Block]:
    if not record["n_targets"]:
        return ["With no target there is nothing to catch. Check the run's pointing, and targets.list."]
    if record["share_caught"] is None:
        return ["No false positives are expected, so there is nothing to catch."]
    lines = [realistic_line(record)]
    if record["chosen"] != "calibrated":
        lines.append(
            "The differential noise allows for the pixels that two masks share, which the paper does not."
        )
        return [strategies_table(record), "\n".join([*lines, planets_line(record)])]
    if "update" in record:
        lines.append(UPDATE_WORDS)
    lines.append(conditions_line(record))
    if "bound" in record:
        lines.append(bound_line(record))
    tables = [*calibrated_tables(record), *remainder_tables(record)]
    if "sample" in record:
        tables += [depth_table(record["sample"]), jitter_table(record)]
        lines.append(sample_line(record))
    return [*tables, "\n".join([*lines, planets_line(record)])]


def with_assignment_headlines(lines: list[str], record: AssignmentRecord | None) -> list[str]:
    if record is None:
        return [
            *lines,
            "To see how many FPs can be caught within the budgets, run 'platofp assign --calibrated' on "
            "this folder.",
        ]
    if record["share_caught"] is None:
        return lines
    return [_headline(record), *lines]


def _headline(record: AssignmentRecord) -> str:
    plans = record["strategies"]
    if "update" in record:
        return f"{upload_line(record)} {conditions_line(record)}"
    if "rule_fair" not in plans:
        return "This assignment is from an earlier release. Repeat 'platofp assign' for fair figures."
    start = "Within the on-board budgets, and with each target's own cameras,"
    ours = _catch_and_cost(plans[record["chosen"]])
    if record["chosen"] != "calibrated":
        rule = _catch_and_cost(plans["rule_fair"])
        line = (
            f"{start} the best assignment for the paper's tests {ours}. At its best, the paper's rule {rule}."
        )
        if has_priorities(record):
            weighted = [
                percent(plans[name]["share_caught_by_priority"]) for name in (record["chosen"], "rule_fair")
            ]
            line += f" By priority, they catch {weighted[0]} and {weighted[1]} %."
        return line
    line = f"{start} the calibrated plan {ours}."
    if rival := calibrated_catches(record).get(STRATEGY_NAMES["rule_fair"]):
        line += f" Under the same test, the paper's rule at its best catches {percent(rival[0])} %."
    return f"{line} {conditions_line(record)}"


def _catch_and_cost(plan: Strategy) -> str:
    rejects = "is set to reject" if plan["tests"] == "calibrated" else "rejects"
    return (
        f"catches {percent(plan['share_caught'])} % of false positives in expectation and {rejects} "
        f"{percent(plan['share_planets_rejected'])} % of real Jupiters"
    )


PLANNED = "This plan's masks"
SEARCHED = "Masks searched under that jitter"
STEADY = "Those masks, with perfect pointing"

DEPTH_WORDS = (
    "The depth is what the nominal masks show. Before a Sun, an Earth gives 84 ppm, a Neptune 1,250 ppm and "
    "a Jupiter 10,100 ppm."
)
JITTER_WORDS = (
    "Jitter is the pointing error that is left in a one-hour mean, on each axis. PlatoSim's is 0.0009 px "
    "before any correction. It hides the faintest FPs too, and each share is of those that are still "
    "detected. All columns keep this plan's slots, and searched masks need not be in its library. For a "
    "whole plan, set tolerance.jitter_px."
)


def sample_line(record: AssignmentRecord) -> str:
    n_sampled = record["sample"]["n_targets"]
    if n_sampled == record["n_targets"]:
        return "The catches by depth and against jitter are expectations for all targets."
    return (
        f"The catches by depth and against jitter are expectations for a sample of {n_sampled:,} targets, "
        "with the errors of sampling. So are those of the paper's rows. They and those against "
        "jitter count from the whole plan's catch."
    )


def depth_name(row: DepthCatch) -> str:
    if row["from_ppm"] == 0:
        return f"Below {number(row['to_ppm'])}"
    if row["to_ppm"] >= 1e6:
        return f"Above {number(row['from_ppm'])}"
    return f"{number(row['from_ppm'])} to {number(row['to_ppm'])}"


def jitter_name(jitter_px: float) -> str:
    return f"{jitter_px:.10f}".rstrip("0").rstrip(".")


def jitter_curves(sample: Sample) -> dict[str, list[JitterCatch]]:
    """Each has a row for every jitter. A plan that tailors no masks has only the first."""
    rows = sample["by_jitter"]
    searched = [row for row in rows if row["masks_for_px"] is not None]
    curves = {
        PLANNED: [row for row in rows if row["masks_for_px"] is None],
        SEARCHED: [row for row in searched if row["jitter_px"] == row["masks_for_px"]],
        STEADY: [row for row in searched if row["jitter_px"] == 0],
    }
    return {name: curve for name, curve in curves.items() if curve}


def depth_table(sample: Sample) -> TableBlock:
    n_fps = sum(row["expected_fp"] for row in sample["by_depth"])
    rows = [
        [depth_name(row), percent(row["expected_fp"] / n_fps), _catch(row)]
        for row in sample["by_depth"]
        if row["expected_fp"]
    ]
    return TableBlock("The catch by the signal's depth", ["Depth (ppm)", "% of all FPs", "Caught (%)"], rows)


def jitter_table(record: AssignmentRecord) -> TableBlock:
    curves = jitter_curves(record["sample"])
    rows = []
    for catches in zip(*curves.values(), strict=True):
        jitter_px = catches[0]["jitter_px"]
        name = jitter_name(jitter_px)
        if jitter_px == record["settings"]["tolerance"]["jitter_px"]:
            name += " (planned)"
        rows.append([name, number(catches[0]["expected_fp"]), *map(_catch, catches)])
    header = ["Jitter in an hour (px)", "FPs detected", *curves]
    return TableBlock("FPs caught (%) against jitter", header, rows)


def _catch(row: Catch) -> str:
    if not row["share_caught_error"]:
        return percent(row["share_caught"])
    return f"{percent(row['share_caught'])} ± {percent(row['share_caught_error'])}"
