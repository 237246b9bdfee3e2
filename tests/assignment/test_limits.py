"""No plan exceeds a budget, as counted from its files, and what cannot be planned is refused."""

import itertools

import numpy as np
import pandas as pd
import pytest
from helpers import copy_of, star_field

import platofp_dask as platofp
from platofp_dask import PlatofpError
from platofp_dask.assignment.paper import plan as paper_plan

STARS = star_field(3, 97.0, -46.0, radius_deg=0.13, n_stars=900, n_targets=40)
VIEWS = ["camera", "payload", "cameras"]
PAID_FROM = {
    "flux": ["efx", "sfx", "tfx"],
    "nominal_centroids": ["ncob"],
    "extended_centroids": ["ecob", "tcob"],
}


@pytest.fixture(scope="module")
def runs(client, tmp_path_factory):
    def run(view):
        settings = {"field.pointing": "LOPS2", "field.view": view}
        out = tmp_path_factory.mktemp(view) / "out"
        return platofp.run(STARS, out=out, settings=settings, client=client, report=False)

    return {view: run(view) for view in VIEWS}


def used_by_files(folder):
    rows = pd.read_csv(folder / "assignment.csv")
    unit = rows.get("camera", rows["group"])
    used = {
        name: rows["metric"].isin(metrics).groupby(unit).sum().max() for name, metrics in PAID_FROM.items()
    }
    shapes = {*rows["mask_nom"], *rows["mask_second"]} - {0}
    assert shapes == set(pd.read_csv(folder / "mask_library.csv")["mask"])
    assert ((rows["mask_second"] == 0) == rows["metric"].isin(["none", "ncob"])).all()
    n_targets = unit.value_counts().max()
    return used | {"mask_shapes": len(shapes), "targets": n_targets, "nominal_flux": n_targets}


CASES = list(itertools.product(VIEWS, ["paper", "calibrated"], [False, True], [False, True]))


@pytest.mark.parametrize(("view", "tests", "is_tailored", "has_list"), CASES)
def test_no_plan_exceeds_any_budget(runs, client, tmp_path, view, tests, is_tailored, has_list):
    random = np.random.default_rng(CASES.index((view, tests, is_tailored, has_list)))
    targets = runs[view].targets()
    settings = {"assign.tests": tests, "assign.tailored": is_tailored}
    budget = {name: int(random.integers(0, 25)) for name in PAID_FROM}
    needed_shapes = set(targets["mask_nom"])
    if has_list:
        metrics = ["none", "efx", "sfx", "ncob", "ecob"]
        if is_tailored:
            metrics += ["tfx", "tcob"] if tests == "calibrated" else ["tfx"]
        listed = pd.DataFrame({"source_id": random.permutation(targets["source_id"].unique()), "metric": ""})
        listed["priority"] = random.exponential(size=len(listed))
        listed.loc[: len(metrics) - 1, "metric"] = metrics
        listed.to_csv(tmp_path / "list.csv", index=False)
        settings["targets.list"] = tmp_path / "list.csv"
        for name, paid in PAID_FROM.items():
            budget[name] += len(set(paid) & set(metrics))
        fixed = targets.merge(listed[listed["metric"] != ""], on="source_id")
        needed_shapes |= {*fixed["mask_ext"], *fixed.loc[fixed["metric"] == "sfx", "mask_sec"]}
    else:
        budget["targets"], budget["nominal_flux"] = random.integers(22, 35, 2).tolist()
    budget["mask_shapes"] = len(needed_shapes) + int(random.integers(0, 12))

    record = platofp.assign(runs[view], settings=settings | {"budget": budget}, client=client)
    used = used_by_files(runs[view].path)
    assert used == record["strategies"][record["chosen"]]["used"]
    for name, limit in budget.items():
        assert used[name] <= limit, name


@pytest.mark.parametrize("n_spare_shapes", [5, 20, 60])
def test_slots_to_spare_bring_no_mask_from_outside_the_library(runs, client, n_spare_shapes):
    """Of a star's many cameras, the library then has the masks of only some."""
    result = runs["cameras"]
    n_shapes = result.targets().query("10 <= p_mag <= 13")["mask_nom"].nunique() + n_spare_shapes
    settings = {"assign.tests": "calibrated", "assign.tailored": False, "budget.mask_shapes": n_shapes}
    platofp.assign(result, settings=settings, client=client)
    assert used_by_files(result.path)["mask_shapes"] <= n_shapes


def test_a_plan_over_a_budget_is_not_published(runs, client, tmp_path, monkeypatch):
    out = copy_of(runs["camera"], tmp_path)
    settings = {"assign.tailored": False, "budget.flux": 3}
    platofp.assign(out, settings=settings, client=client)
    before = (out / "assignment.csv").read_bytes()
    monkeypatch.setattr(paper_plan, "grant", lambda order, units, room: np.ones(len(units), bool))
    with pytest.raises(PlatofpError, match=r"of budget\.flux, which is 3, so it is not written"):
        platofp.assign(out, settings=settings, client=client)
    assert (out / "assignment.csv").read_bytes() == before


def test_no_nominal_flux_is_refused_in_words(runs, client):
    with pytest.raises(PlatofpError, match=r"budget\.nominal_flux is 0.*Raise it"):
        platofp.assign(runs["camera"], settings={"budget.nominal_flux": 0}, client=client)


def test_32_cameras_all_get_metrics_and_more_are_refused(run, client, tmp_path, caplog):
    def with_cameras(per_group):
        stars = pd.DataFrame({"source_id": [1, 2], "ra": [97.0, 97.2], "dec": -46.0, "p_mag": 11.0})
        settings = {"field.pointing": "LOPS2", "field.view": "cameras", "camera.cameras_per_group": per_group}
        return run(stars, settings, out=str(per_group))

    result = with_cameras(8)
    platofp.assign(result, settings={"assign.tailored": False}, client=client)
    rows = pd.read_parquet(result.path / "assignment.parquet")
    assert set(rows.loc[rows["metric"] == "efx", "camera"]) == set(range(1, 33))

    assert "can serve" not in caplog.text
    result = with_cameras(33)
    assert "This run has 132 single cameras, but 'platofp assign' can serve 32" in caplog.text
    with pytest.raises(PlatofpError, match="132 single cameras, but a plan can serve 32"):
        platofp.assign(result, client=client)
    settings = {"simulate.n_signals": 1, "simulate.kinds": ["target_binary"]}
    signals = platofp.simulate(result, out=tmp_path / "signals.csv", settings=settings, client=client)
    assert signals["camera"].tolist() == list(range(1, 133))


def test_a_listed_star_of_any_magnitude_is_assigned_as_the_warning_says(run, client, tmp_path):
    stars = pd.DataFrame({"source_id": [1, 2], "ra": [97.0, 97.2], "dec": -46.0, "p_mag": [8.4, 7.0]})
    stars[["source_id"]].to_csv(tmp_path / "list.csv", index=False)
    result = run(stars, {"targets.list": tmp_path / "list.csv"})
    platofp.assign(result, client=client)
    assert pd.read_csv(result.path / "assignment.csv")["source_id"].tolist() == [1]
    assert "serves every listed star that is admitted" in " ".join(result.summary["warnings"])
