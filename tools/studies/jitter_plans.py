"""How well must the pointing be known? python tools/studies/jitter_plans.py RUN WORK

RUN is planned anew for each jitter, so give a copy. `simulate` with `vet` checks each plan at its own jitter,
and the plan for perfect pointing at the worst one. The plans' records are kept in WORK, where
tools/manual/plan_pictures.py finds them.
"""

import argparse
import json
from pathlib import Path
from unittest import mock

import platofp_dask as platofp
from platofp_dask.assignment.calibrated import sample

N_SIGNALS = 6000
# Each plan is scored at the other jitters on its sample, which is made larger for that.
SAMPLED_WINDOWS = 6000


def confirm(run, jitter_px, work):
    jitter = {"tolerance.jitter_px": jitter_px}
    events = {"simulate.n_signals": N_SIGNALS, "simulate.kinds": ["neighbour"]}
    signals = platofp.simulate(run, out=work / "signals.parquet", settings=jitter | events)
    vetting = platofp.vet(run, signals, out=work / "vetted", settings=jitter, report=False)
    caught = 100 * (vetting.signals["verdict"] == "off_target").mean()
    unlikely = 100 * (vetting.signals["p_value"] < run.settings.vet.false_alarm_rate).mean()
    print(f"  simulated at {jitter_px:.5f} px: {caught:.2f} % caught, {unlikely:.2f} % by the p-value alone")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("run", type=platofp.open_run)
    parser.add_argument("work", type=Path)
    options = parser.parse_args()
    options.work.mkdir(parents=True, exist_ok=True)
    for jitter_px in reversed(sample.JITTERS_PX):
        settings = {"assign.tests": "calibrated", "tolerance.jitter_px": jitter_px}
        with mock.patch.object(sample, "_LEAST_WINDOWS", SAMPLED_WINDOWS):
            record = platofp.assign(options.run, settings=settings, report=False)
        (options.work / f"plan-{jitter_px:.5f}.json").write_text(json.dumps(record))
        print(
            f"The plan for {jitter_px:.5f} px claims {100 * record['share_caught']:.2f} % of "
            f"{record['expected_fp']:,.0f} FPs, and imagettes {100 * record['limits']['imagettes']:.2f} %"
        )
        for row in record["sample"]["by_jitter"]:
            if row["masks_for_px"] is None:
                catch = f"{100 * row['share_caught']:.2f} +- {100 * row['share_caught_error']:.2f}"
                print(f"  its sample at {row['jitter_px']:.5f} px: {catch} %")
        confirm(options.run, jitter_px, options.work)
    confirm(options.run, max(sample.JITTERS_PX), options.work)


if __name__ == "__main__":
    main()
