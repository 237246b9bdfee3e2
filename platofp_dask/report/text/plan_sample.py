"""What is said of a calibrated plan's sample: its catch by the signal's depth, and against jitter."""

from platofp_dask.report.text.blocks import TableBlock
from platofp_dask.report.text.labels import number, percent
from platofp_dask.survey.assigned import AssignmentRecord, Catch, DepthCatch, JitterCatch, Sample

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
        "with the errors of sampling. Those against jitter count from the whole plan's catch."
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
