"""The benchmark's part `flight`: the field as shipped, and its calibrated plan."""

import shutil

import pandas as pd

from platofp_dask import open_run


def compare_flight(programs, work, few_stars):
    """`programs` are by version, with this one last. Each runs once, since the whole field takes minutes."""
    out = work / "out-flight"
    totals_s = []
    for version, platofp in programs.items():
        platofp("run", few_stars, "-c", "flight", "--set=field.pointing=SPF", "--no-report", out=out)
        platofp("assign", out, "--no-report")  # both are compiled by now

        run = platofp("run", "-c", "flight", out=out)
        n_windows = open_run(out).summary["n_windows"]
        n_bytes = sum(path.stat().st_size for path in out.rglob("*") if path.is_file())
        print(f"{version}run: {run}; {run.cpu_s:.0f} core-s, {n_windows:,} windows, {n_bytes / 1e9:.2f} GB")
        plan = platofp("assign", out)
        strategies = pd.read_csv(out / "assignment_strategies.csv", index_col="strategy")
        caught = strategies.at["calibrated", "share_caught"]
        print(f"{version}assign: {plan}; {plan.cpu_s:.0f} core-s, claims {caught:.2%}")
        totals_s.append(run.cpu_s + plan.cpu_s)
    shutil.rmtree(out)
    if len(totals_s) > 1:
        print(f"both, over the released version's core time: {totals_s[-1] / totals_s[0]:.2f}, limit 0.5")
