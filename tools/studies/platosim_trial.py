"""Score a plan and `vet` on PlatoSim's pixels: python tools/studies/platosim_trial.py DATA WORK

DATA holds the folders platosim and kepler. The trial is defined in platosim/README.md there. platofp is given
only the catalogue and the PSFs: the true pixels, which differ from both, are read here alone.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd

import platofp_dask as platofp
from platofp_dask.catalog.eclipses import load_population
from platofp_dask.config.sources import parse_assignments

ROW, COLUMN = np.divmod(np.arange(36), 6)
EMPTY_VARIANCE_E2, EXPOSURES_PER_H = 3517, 6 * 144 * 3
PLANETS = {"jupiter": (10_100, 29.6), "neptune": (1250, 5), "super_earth": (522, 42)}
BUDGET = {"budget.flux": 148, "budget.nominal_centroids": 24, "budget.extended_centroids": 24}


def make_run(data, out, *, with_true_psfs=True, client=None):
    folder = data / "platosim"
    settings = {"field.pointing": "LOPS2", "field.view": "payload", "targets.list": folder / "targets.txt"}
    settings["eclipses.file"] = data / "kepler" / "kebc_villanova_2016.csv"
    if with_true_psfs:
        settings |= {"psf.file": folder / "psf_library.hdf5", "psf.diffusion_px": 0.05}
    return platofp.run(folder / "stars.csv.gz", out=out, settings=settings, client=client, report=False)


def make_signals(data, run, seed=0, n_repeats=1):
    truth, random = dict(np.load(data / "platosim" / "windows.npz")), np.random.default_rng(seed)
    eclipses = load_population(run.settings.eclipses)
    windows = pd.DataFrame({name: truth[name] for name in ("source_id", "group")}).reset_index(names="place")
    rows = []
    for target, its in windows.merge(pd.read_parquet(run.path / "assignment.parquet")).groupby("source_id"):
        its = its.to_dict("records")
        lists = [truth["star_id"][window["place"]].tolist() for window in its]
        events = [(target, kind, *planet) for kind, planet in PLANETS.items()] * n_repeats
        for star in sorted(set.intersection(*map(set, lists)) - {0, target}):
            drawn = random.integers(len(eclipses.depth_ppm), size=4 * n_repeats)
            events += [(star, "neighbour", eclipses.depth_ppm[n], eclipses.duration_h[n]) for n in drawn]
        total_e = np.array([truth["total_e"][window["place"]].ravel() for window in its], float)
        nominal = np.array([window["mask_nom"] >> np.arange(36) & 1 for window in its])
        for star, kind, depth_ppm, duration_h in events:
            star_e = [
                truth["star_e"][w["place"], ids.index(star)].ravel()
                for w, ids in zip(its, lists, strict=True)
            ]
            loss_e = 1e-6 * depth_ppm * np.array(star_e, float)
            variance_e2 = (total_e + EMPTY_VARIANCE_E2) / (EXPOSURES_PER_H * duration_h)
            if (loss_e * nominal).sum() > 7.1 * np.sqrt((variance_e2 * nominal).sum()):
                shared = {"signal": f"{kind}-{len(rows)}", "source_id": target, "true_source_id": star}
                during_e = random.normal(total_e - loss_e, np.sqrt(variance_e2))
                rows += [
                    shared | {"true_kind": kind, "duration_h": duration_h} | _measure(*window)
                    for window in zip(its, total_e, during_e, strict=True)
                ]
    return pd.DataFrame(rows)


def _measure(window, before_e, during_e):
    nominal, second = (window[name] >> np.arange(36) & 1 for name in ("mask_nom", "mask_second"))
    found = {"group": window["group"], "depth_ppm": 1e6 * (1 - during_e @ nominal / (before_e @ nominal))}
    if window["metric"].endswith("fx"):
        found["second_depth_ppm"] = 1e6 * (1 - during_e @ second / (before_e @ second))
    if window["metric"].endswith("cob"):
        mask = nominal if window["metric"] == "ncob" else second
        for name, axis in (("shift_x_px", COLUMN), ("shift_y_px", ROW)):
            found[name] = np.average(axis, weights=mask * during_e) - np.average(
                axis, weights=mask * before_e
            )
    return found


def scores(vetting):
    """The trial's scores in %. Planets rejected is that of the worst kind."""
    found = {name: 100 * entry["share"] for name, entry in vetting.record["score"].items()}
    is_off = (vetting.signals["verdict"] == "off_target").groupby(vetting.signals["true_kind"]).mean()
    return found | {"planets_rejected": 100 * is_off[list(PLANETS)].max()}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("work", type=Path)
    parser.add_argument("--calibrated", action="store_true")
    parser.add_argument("--built-in-psf", action="store_true", help="which is wrong for these pixels")
    parser.add_argument("--repeats", type=int, default=5, help="multiplies the number of events")
    parser.add_argument("--set", action="append", default=[], metavar="tolerance.key=VALUE")
    options = parser.parse_args()
    given = parse_assignments(options.set)
    run = make_run(options.data, options.work / "run", with_true_psfs=not options.built_in_psf)
    plan = platofp.assign(
        run, settings=BUDGET | (given | {"assign.tests": "calibrated"} if options.calibrated else {})
    )
    signals = make_signals(options.data, run, n_repeats=options.repeats)
    vetting = platofp.vet(run, signals, out=options.work / "vetted", settings=given, report=False)
    print(f"claimed {100 * plan['share_caught']:.1f}, in {len(vetting.signals):,} signals:")
    print(", ".join(f"{name} {value:.2f}" for name, value in scores(vetting).items()))


if __name__ == "__main__":
    main()
