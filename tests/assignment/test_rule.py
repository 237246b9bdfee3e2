"""The paper's rule and the payload's scoring, against loops over the tables of fixed-eclipse runs."""

import numpy as np
import pandas as pd
import pytest
from helpers import star_field

import platofp_dask as platofp
from platofp_dask.assignment.paper import rule
from platofp_dask.assignment.paper.plan import Catches, Parts
from platofp_dask.assignment.paper.rule import fair_rule
from platofp_dask.assignment.slots import ECOB, EFX, METRIC_NAMES, NCOB, NONE, SFX

METRICS = ["efx", "sfx", "ncob", "ecob"]
RESOURCE = {"efx": "flux", "sfx": "flux", "ncob": "nominal_centroids", "ecob": "extended_centroids"}
BUDGET = {"flux": 130, "nominal_centroids": 2, "extended_centroids": 1}
ECLIPSE = {"eclipses.depth_ppm": 90_000, "eclipses.duration_h": 4}


def with_catches(run):
    """On-board targets, brightest first, with what each metric catches."""
    caught = run.contaminants().groupby("target_id")[[*METRICS, "efx_diff"]].sum()
    return (
        run.targets().query("10 <= p_mag <= 13").join(caught, on="source_id").fillna(0).sort_values("p_mag")
    )


@pytest.fixture(scope="module")
def one_suspect_each(client, tmp_path_factory):
    """With one listed contaminant and one eclipse, expectations are the verdicts in the tables."""
    stars = star_field(5, 95.0, -40.0, radius_deg=0.35, n_stars=9000, n_targets=320)
    settings = {"field.pointing": "SPF", "window.max_listed": 1} | ECLIPSE
    run = platofp.run(
        stars, out=tmp_path_factory.mktemp("rule") / "out", settings=settings, client=client, report=False
    )
    return run, platofp.assign(run, settings={"budget": BUDGET, "assign.tailored": False}, client=client)


def serve(wishes, room):
    served = {}
    for star, metric in wishes:
        if star not in served and room[RESOURCE[metric]] > 0:
            served[star], room[RESOURCE[metric]] = metric, room[RESOURCE[metric]] - 1
    return served


def test_the_rule_on_the_draw_equals_a_plain_loop(one_suspect_each):
    run, record = one_suspect_each
    targets = with_catches(run).set_index("source_id")
    wishes, quiet = list(targets.query("n_fp > 0")["paper_metric"].items()), targets.query("n_fp == 0").index
    assert sum(metric == "ncob" for _, metric in wishes) > BUDGET["nominal_centroids"]
    cut = serve([*wishes, *((star, "efx") for star in quiet)], dict(BUDGET))
    for name, metrics in (("rule", dict(wishes)), ("rule_cut", cut)):
        caught = sum(targets.loc[star, metric] for star, metric in metrics.items())
        assert record["strategies"][name]["share_caught"] == pytest.approx(caught / targets["n_fp"].sum())
    assert record["rule_on_its_own_draw"] == pytest.approx(record["strategies"]["rule"]["share_caught"])
    counts = record["strategies"]["rule_cut"]["metrics"]
    assert {name: counts[name] for name in METRICS} == {
        name: list(cut.values()).count(name) for name in METRICS
    }

    shares = [record["strategies"][name]["share_caught"] for name in ("rule_cut", "rule_fair", "optimum")]
    assert shares[0] <= shares[1] + 1e-9 <= shares[2] + 2e-9
    assert {limit: record["strategies"]["rule_fair"]["used"][limit] for limit in BUDGET} == BUDGET


def test_the_rule_at_its_best_serves_the_neediest_and_sends_the_rest_to_idle_metrics():
    stars = [  # what the rule asks for; the catches of efx, sfx, ncob and ecob; what it should get
        (NCOB, (0.7, 0.1, 0.9, 0.8), EFX),  # would lose little without its centroid
        (NCOB, (0.1, 0.2, 0.8, 0.5), NCOB),
        (NCOB, (0.0, 0.1, 0.6, 0.7), ECOB),
        (SFX, (0.1, 0.6, 0.1, 0.1), SFX),
        (EFX, (0.2, 0.5, 0.1, 0.1), EFX),  # the rule is kept, even where it is not the best
        (NONE, (0.1, 0.3, 0.0, 0.0), SFX),
        (NONE, (0.2, 0.0, 0.0, 0.0), NONE),
    ]
    wishes, values, expected = map(np.array, zip(*stars, strict=True))
    caught = np.zeros((7, 1, 6))
    caught[:, 0, [EFX, SFX, NCOB, ECOB]] = values
    catches = Catches(None, Parts(np.arange(8), np.arange(7), np.ones(7, np.uint32), np.arange(7)), caught)
    assert fair_rule(wishes, catches, np.array([[4.0], [1], [1]])).tolist() == expected.tolist()


def test_the_rule_at_its_best_decides_on_the_mean_eclipse(run, field, client, tmp_path, monkeypatch):
    seen, decide = [], rule.typical_wishes
    monkeypatch.setattr(rule, "typical_wishes", lambda *given: seen.append(decide(*given)) or seen[-1])
    np.savetxt(tmp_path / "eclipses", [[20_000, 1], [30_000, 2], [220_000, 9]])
    platofp.assign(
        run(field, {"eclipses.file": tmp_path / "eclipses"}),
        settings={"assign.tailored": False},
        client=client,
    )
    targets = run(field, ECLIPSE, out="mean").targets().query("10 <= p_mag <= 13").sort_values("source_id")
    names, n_fp = np.array(METRIC_NAMES)[seen[0]], targets["n_fp"].to_numpy()
    assert set(names[n_fp == 0]) == {"none"}
    assert names[n_fp == 1].tolist() == targets["paper_metric"][n_fp == 1].tolist()
    assert set(names[n_fp > 1]) == {"efx", "ncob", "ecob"}


def test_the_differential_noise_gives_the_runs_own_verdicts(one_suspect_each, client, tmp_path):
    run, _ = one_suspect_each
    targets = with_catches(run)
    targets[["source_id"]].assign(metric="efx").to_csv(tmp_path / "list.csv", index=False)
    platofp.assign(run, settings={"targets.list": tmp_path / "list.csv"}, client=client)
    rows = pd.read_parquet(run.path / "assignment.parquet").merge(targets, on="source_id")
    assert rows["efx_diff"].sum() > rows["efx"].sum()
    np.testing.assert_array_equal(
        rows[["expected_caught", "expected_caught_diff"]], rows[["efx", "efx_diff"]]
    )


def test_a_payloads_metric_is_credited_with_only_its_own_cameras(run, client):
    stars = star_field(6, 97.0, -46.0, radius_deg=0.3, n_stars=7000, n_targets=200)
    result = run(
        stars, {"field.pointing": "LOPS2", "field.view": "payload", "window.max_listed": 1} | ECLIPSE
    )
    budget = {"targets": 110, "flux": 30, "nominal_centroids": 9, "extended_centroids": 9}
    record = platofp.assign(result, settings={"budget": budget, "assign.tailored": False}, client=client)
    rows = pd.read_parquet(result.path / "assignment.parquet")
    rows["cameras"] = 6 * rows.groupby(["source_id", "metric"])["group"].transform("size")
    rows = rows.merge(result.targets()[["source_id", "group", "n_cameras"]])
    rows = rows.merge(
        result.contaminants().drop(columns="source_id").rename(columns={"target_id": "source_id"})
    )
    carrying = rows[rows["metric"] != "none"]
    assert 0 < (carrying["cameras"] < carrying["n_cameras"]).mean() < 1

    def passes(scale):
        tests = {f"{mask[0]}cob": rows[f"eta_cob_{mask}"] * scale > 10 for mask in ("nom", "ext")}
        for mask in ("ext", "sec"):
            tests[f"{mask[0]}fx"] = np.minimum(rows[f"eta_{mask}"], rows[f"excess_{mask}_sigma"]) * scale > 3
        return rows["is_fp"] & np.any(
            [test & rows["metric"].isin([name]) for name, test in tests.items()], axis=0
        )

    honest = passes(np.sqrt(rows["cameras"] / rows["n_cameras"]))
    np.testing.assert_array_equal(rows["expected_caught"], honest)
    assert record["share_caught"] == pytest.approx(honest.sum() / rows["is_fp"].sum())
