"""The plan for the calibrated test: its budgets, its claim, and what users may ask of it."""

import itertools

import numpy as np
import pandas as pd
import pytest
from helpers import star_field

import platofp_dask as platofp
from platofp_dask import PlatofpError
from platofp_dask.assignment import budgets
from platofp_dask.report.text.assignment import show_assignment

BUDGET = {"flux": 70, "nominal_centroids": 12, "extended_centroids": 12, "mask_shapes": 330}
CALIBRATED = {"assign.tests": "calibrated", "budget": BUDGET}
PAYLOAD = {"field.pointing": "LOPS2", "field.view": "payload"}
STARS = star_field(3, 97.0, -46.0, radius_deg=0.25, n_stars=4000, n_targets=160)
FLUXES = ["efx", "sfx", "tfx"]


def rows_of(run):
    return pd.read_parquet(run.path / "assignment.parquet")


@pytest.fixture(scope="module", params=["camera", "payload", "cameras"])
def planned(request, client, tmp_path_factory):
    settings, out = PAYLOAD | {"field.view": request.param}, tmp_path_factory.mktemp("planned") / "out"
    run = platofp.run(STARS, out=out, settings=settings, client=client, report=False)
    # Single cameras need more shapes, and would leave many of 70 fluxes unused.
    budget = {"budget.mask_shapes": 900, "budget.flux": 40} if request.param == "cameras" else {}
    return run, platofp.assign(run, settings=platofp.load_settings(CALIBRATED, budget), client=client)


def test_every_budget_holds_and_each_star_counts_once(planned, capsys):
    run, record = planned
    rows = rows_of(run)
    by_unit = pd.crosstab(rows.get("camera", rows["group"]), rows["metric"])
    n_fluxes = record["settings"]["budget"]["flux"]
    for names, limit in ((FLUXES, n_fluxes), (["ncob"], 12), (["ecob", "tcob"], 12)):
        assert 0.8 * limit <= by_unit.filter(names).sum(axis=1).max() <= limit
    shapes = {*rows["mask_nom"], *rows["mask_second"]} - {0}
    assert (
        len(shapes)
        == record["strategies"]["calibrated"]["used"]["mask_shapes"]
        <= record["settings"]["budget"]["mask_shapes"]
    )
    assert ((rows["mask_second"] == 0) == rows["metric"].isin(["none", "ncob"])).all()
    assert "tcob" in set(rows["metric"])
    assert (rows.groupby("source_id")[["expected_fp", "expected_caught"]].nunique() == 1).all(axis=None)
    assert record["share_caught"] == pytest.approx(rows["expected_caught"].sum() / rows["expected_fp"].sum())
    in_run = run.targets().groupby("source_id")["expected_fp"].mean()[rows["source_id"].unique()].sum()
    assert (
        rows["expected_fp"].sum() == pytest.approx(record["expected_fp"]) == pytest.approx(in_run, rel=0.06)
    )

    limits = record["limits"]
    assert (
        limits["nominal_depths_only"]
        < record["share_caught"]
        <= record["bound"] + 1e-12
        < limits["no_budgets"]
        < limits["imagettes"]
        < 1
    )
    assert -1e-12 <= record["gap"] < 2e-3
    assert min(record["escapes"].values()) >= 0
    show_assignment(record, run)
    assert "Full imagettes" in capsys.readouterr().out


def test_vet_delivers_what_the_plan_claims(planned, client, tmp_path):
    run, record = planned
    n_signals = 400 if run.settings.field.view == "cameras" else 1500
    settings = {"simulate.n_signals": n_signals, "simulate.kinds": ["neighbour"]}
    signals = platofp.simulate(run, out=tmp_path / "signals.parquet", settings=settings, client=client)
    caught = platofp.vet(run, signals, out=tmp_path / "vetted", client=client, report=False).record["score"][
        "caught"
    ]
    claim = record["share_caught"]
    assert caught["share"] == pytest.approx(claim, abs=0.005 + 3 * np.sqrt(claim * (1 - claim) / caught["n"]))


def test_each_camera_gets_a_table_that_rebuilds_its_windows(planned):
    run, _ = planned
    if run.settings.field.view != "cameras":
        assert not (run.path / "assignment_cameras").exists()
        return
    files = sorted(run.path.glob("assignment_cameras/*.csv"))
    assert len(files) == rows_of(run)["camera"].nunique() >= 6
    library = pd.read_csv(run.path / "mask_library.csv").set_index("number")["mask"]
    for path in files:
        table, camera = pd.read_csv(path), int(path.stem.removeprefix("camera-"))
        rows = (
            rows_of(run)
            .query(f"camera == {camera}")
            .merge(run.targets()[["source_id", "camera", "x_px", "y_px", "ccd"]])
        )
        for name in ("mask_nom", "mask_second"):
            assert library.reindex(table[f"{name}_number"], fill_value=0).tolist() == rows[name].tolist()
        x_mm, y_mm = 0.018 * rows["x_px"], 0.018 * rows["y_px"]
        a, b = np.choose(rows["ccd"] - 1, [[-x_mm, -y_mm], [-y_mm, x_mm], [x_mm, y_mm], [y_mm, -x_mm]])
        corners = np.floor(np.array([a - 1.3, b + 82.48]) / 0.018 - 2.5)
        np.testing.assert_array_equal(table[["corner_column_px", "corner_row_px"]].T, corners)


def test_the_plan_depends_on_neither_tiles_nor_workers(run, client):
    one, many = (run(STARS, PAYLOAD | {"store.order": order}, out=str(order)) for order in (2, 9))
    platofp.assign(one, settings=CALIBRATED | {"cluster.workers": 1})
    platofp.assign(many, settings=CALIBRATED, client=client)
    assert len(many.record["tiles"]["keys"]) > 10
    pd.testing.assert_frame_equal(rows_of(one), rows_of(many), check_exact=True)


def test_a_small_plan_equals_brute_force_over_its_choices(run, client, monkeypatch):
    seen, solve = [], budgets.best_choice
    monkeypatch.setattr(
        budgets, "best_choice", lambda choices, room: seen.append(choices) or solve(choices, room)
    )
    result = run(STARS, PAYLOAD)
    record = platofp.assign(
        result,
        settings={
            "assign.tests": "calibrated",
            "budget": dict.fromkeys(BUDGET, 1) | {"targets": 7, "mask_shapes": 99},
        },
        client=client,
    )
    # With one slot of each, those in use are a set of bits, and the best for each set is carried along.
    (choices,), best = seen, {0: 0.0}
    needs = (choices.slots.astype(int) << [0, 4, 8]).sum(axis=1).tolist()
    for start, stop in itertools.pairwise(choices.first):
        before, best = best, {}
        for (used, caught), choice in itertools.product(before.items(), range(start, stop)):
            if not used & needs[choice]:
                best[used | needs[choice]] = max(
                    best.get(used | needs[choice], 0), caught + choices.value[choice]
                )
    assert len(choices.value) > 50
    assert rows_of(result)["expected_caught"].sum() == pytest.approx(max(best.values()))
    assert record["bound"] * record["expected_fp"] >= max(best.values()) - 1e-9


@pytest.mark.parametrize("tests", ["paper", "calibrated"])
def test_priorities_and_fixed_metrics_are_heeded(run, client, tmp_path, tests):
    result, path = run(STARS, PAYLOAD), tmp_path / "list.csv"
    fps = result.targets().groupby("source_id")["expected_fp"].min().sort_values()
    listed = pd.DataFrame({"source_id": fps.index[fps > 0.2], "priority": 1.0, "metric": "", "name": ""})
    settings = {
        "assign.tests": tests,
        "targets.list": path,
        "budget": {"flux": 5, "nominal_centroids": 1, "extended_centroids": 2},
    }

    def plan():
        listed.to_csv(path, index=False)
        platofp.assign(result, settings=settings, client=client)
        return rows_of(result).set_index("source_id")

    # Nominal depths alone catch the FPs of some stars, so take the one that has most left.
    before = plan().loc[listed["source_id"][6:20]]
    before = before[(before["metric"] == "none").groupby("source_id").transform("all")]
    modest = before.eval("expected_fp - expected_caught").groupby("source_id").sum().idxmax()
    fixed = ["efx", "sfx", "tfx", "NCOB", "ecob", "tcob" if tests == "calibrated" else "ecob"]
    listed.loc[:5, "metric"] = fixed
    listed.loc[listed["source_id"] == modest, ["priority", "name"]] = [1000, "Favourite"]
    listed.loc[len(listed) - 1, "metric"] = "none"
    rows = plan()
    assert rows.loc[[modest], "expected_caught"].sum() > 0.5 * rows.loc[[modest], "expected_fp"].sum()
    assert (rows.loc[[modest], "metric"] != "none").any()
    assert set(rows.loc[[modest], "name"]) == {"Favourite"}
    for star in listed[listed["metric"] != ""].itertuples():
        its, targets = rows.loc[[star.source_id]], result.targets().query("source_id == @star.source_id")
        assert set(its["metric"]) == {star.metric.lower()}
        if mask := {"efx": "mask_ext", "ecob": "mask_ext", "sfx": "mask_sec"}.get(star.metric):
            assert set(its["mask_second"]) == set(targets[mask])
    for metric, message in (
        ("ncob", "take 2 of one camera's budget.nominal_centroids"),
        ("flux", "'flux'.*give one of"),
    ):
        listed.loc[0, "metric"] = metric
        with pytest.raises(PlatofpError, match=message):
            plan()


def test_without_tailoring_only_the_papers_masks_are_used(run, client):
    result = run(STARS, PAYLOAD)
    plain = platofp.assign(result, settings=CALIBRATED | {"assign.tailored": False}, client=client)
    assert set(rows_of(result)["metric"]) == {"none", "efx", "sfx", "ncob", "ecob"}
    assert plain["share_caught"] < platofp.assign(result, settings=CALIBRATED, client=client)["share_caught"]


def test_stars_with_nothing_to_catch_get_the_spare_fluxes(run, client):
    lonely = pd.DataFrame(
        {"source_id": range(1, 6), "ra": np.arange(5.0), "dec": 0.0, "p_mag": [12.5, 12, 11, 10.5, 9]}
    )
    result = run(lonely)
    assert (
        platofp.assign(result, settings={"assign.tests": "calibrated", "budget.flux": 2}, client=client)[
            "share_caught"
        ]
        is None
    )
    assert rows_of(result)["metric"].tolist() == ["none", "none", "efx", "efx"]
    assert platofp.assign(run(lonely[4:], out="none"), settings=CALIBRATED, client=client)["n_targets"] == 0


def test_priorities_have_no_unit_and_0_only_comes_last(run, client, tmp_path):
    result, path = run(STARS), tmp_path / "list.csv"
    listed = result.targets()[["source_id"]].assign(metric="")
    listed.loc[:7, "metric"] = "ecob"
    settings = {
        "assign.tests": "calibrated",
        "targets.list": path,
        "budget": {"extended_centroids": 10, "mask_shapes": 220},
    }

    def plan(priority):
        listed.assign(priority=priority).to_csv(path, index=False)
        return platofp.assign(result, settings=settings, client=client), rows_of(result)

    (record, rows), (_, in_other_units), (prime, _) = plan(1), plan(0.001), plan(1 * (listed.index < 20))
    pd.testing.assert_frame_equal(rows, in_other_units)
    assert prime["share_caught"] == pytest.approx(record["share_caught"], abs=0.02)
    curve = [point for point in record["curve"] if point["strategy"] == "calibrated"]
    assert [point["budget_scale"] for point in curve] == [0.75, 1, 1.25, 1.5]
    with pytest.raises(PlatofpError, match="Every priority"):
        plan(0)


def pairs(separation_arcsec):
    """Targets, each with one neighbour."""
    targets = pd.DataFrame({"ra": 95 + 0.2 * np.arange(6), "dec": -45.0, "p_mag": 11.0})
    neighbours = targets.assign(dec=-45 + separation_arcsec / 3600, p_mag=19.5)
    return pd.concat([targets, neighbours]).assign(source_id=1 + np.arange(12))


@pytest.mark.parametrize("rate", [0.01, 0.3])
def test_a_neighbour_in_the_targets_place_is_caught_at_the_false_alarm_rate(run, client, rate):
    settings = {"assign.tests": "calibrated", "vet.false_alarm_rate": rate}
    record = platofp.assign(run(pairs(1e-4)), settings=settings, client=client)
    assert record["share_caught"] == pytest.approx(rate, rel=0.02)
    assert record["escapes"] == pytest.approx(
        {"too_close": 1 - rate, "too_faint": 0, "no_budget": 0}, abs=0.005
    )


def test_escapes_have_the_causes_that_the_field_was_given(run, client):
    result = run(pairs(7.7))  # just beyond 0.5 px
    settings = {"assign.tests": "calibrated", "tolerance.position_px": 0.5, "vet.false_alarm_rate": 1e-9}
    free = platofp.assign(result, settings=settings, client=client)
    missed = 1 - rows_of(result)["expected_caught"].sum() / rows_of(result)["expected_fp"].sum()
    assert 0.01 < missed < 0.999
    assert free["escapes"] == pytest.approx({"too_close": 0, "too_faint": missed, "no_budget": 0}, abs=1e-4)

    no_slots = {f"budget.{name}": 0 for name in ("flux", "nominal_centroids", "extended_centroids")}
    bare = platofp.assign(result, settings=settings | no_slots, client=client)
    assert bare["escapes"] == pytest.approx(
        {"too_close": 0, "too_faint": missed, "no_budget": 1 - missed}, abs=1e-3
    )
