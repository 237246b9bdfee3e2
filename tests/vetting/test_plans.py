"""Each row is vetted under the plan with which it was measured, whatever has been planned since."""

import math
import shutil

import numpy as np
import pandas as pd
import pytest
from helpers import DATA, star_field

import platofp_dask as platofp
from platofp_dask.survey.plans import plans_of
from platofp_dask.vetting.plans import in_force, settled
from platofp_dask.vetting.signals import julian_dates

STARS = star_field(5, 97.0, -46.0, radius_deg=0.1, n_stars=900, n_targets=24)
FIELD = {"field.pointing": "LOPS2", "field.view": "payload", "assign.tests": "calibrated"}
MASKS = ["metric", "mask_nom", "mask_second", "window_x_px", "window_y_px"]
JUNE_1_JD = 2_461_557.5
SIGNALS = {"simulate.n_signals": 24}
SERIES = {"simulate.n_signals": 6, "simulate.span_d": 12, "simulate.cadence_s": 1200}


class Flown:
    """One folder, planned for June 1, and then run again and updated for June 7 with fewer centroids."""

    def __init__(self, folder, client):
        self.client = client
        self.folder = folder
        self.path = folder / "run"
        self.ids = []
        self.signals = []
        self.series = []
        self.vetted = []
        for day, budget in ((1, 24), (7, 3)):
            settings = FIELD | {"field.date": f"2027-06-0{day}"}
            platofp.run(STARS, out=self.path, settings=settings, client=client, report=False, overwrite=True)
            earlier = self.path if self.ids else None
            settings = {"budget.extended_centroids": budget}
            self.ids.append(
                platofp.assign(self.path, settings=settings, earlier=earlier, client=client)["plan_id"]
            )
            rows = platofp.simulate(self.path, out=folder / f"{day}.csv", settings=SIGNALS, client=client)
            self.signals.append(rows.drop(columns=MASKS, errors="ignore"))
            self.vetted.append(self.vet(self.signals[-1]).signals)
            series = folder / f"{day}.parquet"
            self.ephemerides = platofp.simulate(
                self.path, out=folder / "events.csv", series=series, settings=SERIES, client=client
            )
            self.series.append(pd.read_parquet(series))

    def vet(self, signals, run=None, **options):
        return platofp.vet(
            run or self.path, signals, out=self.folder / "vetted", client=self.client, report=False, **options
        )

    def changed(self):
        return pd.read_csv(self.path / "assignment_changes.csv")[["source_id", "group"]]


@pytest.fixture(scope="module")
def flown(client, tmp_path_factory):
    return Flown(tmp_path_factory.mktemp("flown"), client)


def assert_same_verdicts(found, expected, rtol=1e-6):
    assert found["verdict"].tolist() == expected["verdict"].tolist()
    np.testing.assert_allclose(found["p_value"], expected["p_value"], rtol=rtol, atol=rtol)


@pytest.mark.parametrize("by", ["plan", "date", "bjd", "setting"])
def test_an_update_moves_no_old_verdict(flown, by):
    rows = flown.signals[0]
    assert set(rows["plan"]) == {flown.ids[0]}
    assert len(rows.merge(flown.changed())) > 10
    told = {"date": {"date": "2027-06-06T23:00"}, "bjd": {"date": JUNE_1_JD + 5.9}, "setting": {}}
    rows = rows if by == "plan" else rows.drop(columns="plan").assign(**told[by])
    settings = {"vet.plan": flown.ids[0]} if by == "setting" else {}
    # The neighbours are now placed for a later day, which moves them by a thousandth of a pixel at most.
    found = flown.vet(rows, settings=settings).signals
    assert_same_verdicts(found, flown.vetted[0], rtol=0.01)
    assert set(found["plans"]) == {flown.ids[0]}
    assert set(flown.vetted[1]["plans"]) == {flown.ids[1]}


def test_a_row_whose_plan_is_not_known_is_not_guessed(flown, caplog):
    rows = flown.signals[0].drop(columns="plan")
    found = flown.vet(rows).signals
    is_changed = found["signal"].isin(rows.merge(flown.changed())["signal"])
    assert 0 < is_changed.sum() < len(found)
    assert set(found.loc[is_changed, "verdict"]) == {"undecided"}
    assert found.loc[is_changed, "reason"].str.contains(f"differs among {', '.join(flown.ids)}").all()
    assert_same_verdicts(found[~is_changed], flown.vetted[0][~is_changed], rtol=0.01)
    assert "is not known" in caplog.text

    new = flown.signals[1].drop(columns="plan")
    assert_same_verdicts(flown.vet(new, settings={"vet.plan": "latest"}).signals, flown.vetted[1])
    assert_same_verdicts(flown.vet(new.assign(date="2027-06-07")).signals, flown.vetted[1])
    unreadable = rows.assign(date="01/07/2027", signal=rows["signal"] + "b")
    odd = flown.vet(pd.concat([rows.assign(date="2027-05-20"), unreadable])).signals
    assert odd["reason"][: len(found)].str.contains("before that plan's date, 2027-06-01").all()
    assert odd["verdict"][len(found) :].tolist() == found["verdict"].tolist()
    reasons = flown.vet(
        pd.concat([new[:1].assign(plan="p123"), new[-1:].assign(plan=f" {flown.ids[0].upper()} ", quarter=2)])
    )
    assert "keeps a plan 'p123'" in reasons.signals["reason"][0]
    assert "is of quarter 1, not 2" in reasons.signals["reason"][1]


def test_old_verdicts_outlast_another_test_a_roll_and_a_star_that_is_no_target(flown, client, tmp_path):
    out = shutil.copytree(flown.path, tmp_path / "run")
    settings = {"tolerance.position_px": 0.3, "budget.flux": 2}
    assert platofp.assign(out, settings=settings, earlier=out, client=client)["plan_id"] not in flown.ids
    assert_same_verdicts(flown.vet(flown.signals[1], out).signals, flown.vetted[1])
    for when in ({"field.date": "2027-06-07"}, {"field.date": "2027-09-06", "field.quarter": 2}):
        settings = FIELD | when | {"targets.range_p_mag": [11.5, 13]}
        platofp.run(STARS, out=out, settings=settings, client=client, report=False, overwrite=True)
        assert_same_verdicts(flown.vet(flown.signals[1], out).signals, flown.vetted[1], rtol=0.01)


@pytest.fixture(scope="module")
def spliced(flown):
    """Series that are of the first plan for six days, and then of the second."""
    old, new = flown.series
    start_d = old["time_d"].min()
    both = pd.concat([old[old["time_d"] < start_d + 6], new[new["time_d"] >= start_d + 6]])
    to_bjd = JUNE_1_JD - start_d
    signals = flown.ephemerides.assign(epoch_d=flown.ephemerides["epoch_d"] + to_bjd)
    return signals, both.assign(time_d=both["time_d"] + to_bjd)


def test_a_series_is_cut_where_its_window_changed_and_nowhere_else(flown, spliced):
    signals, series = spliced
    by_plan = flown.vet(signals, series=series)
    measured = pd.read_csv(by_plan.path / "measured.csv")
    changed = flown.changed().merge(signals[["source_id"]])
    later = measured[measured["plan"] == flown.ids[1]]
    assert len(later.merge(changed)) == len(later) > 0
    assert len(measured.drop_duplicates(["source_id", "group"])) > len(changed)
    for plan in plans_of(platofp.open_run(flown.path)).kept:
        its = measured[measured["plan"] == plan.id]
        assert len(its.merge(plan.windows()[["source_id", "group", "metric", "mask_nom"]])) == len(its)
    is_planet = (signals["true_kind"] != "neighbour").to_numpy()
    assert (by_plan.signals["verdict"] == np.where(is_planet, "off_target", "on_target")).sum() == 0

    by_date = flown.vet(signals, series=series.drop(columns=["plan", "quarter"]))
    assert_same_verdicts(by_date.signals, by_plan.signals)

    jumping = series.assign(flux_e=series["flux_e"] + 500 * (series["plan"] == flown.ids[1]))
    errors_ppm = flown.vet(signals, series=jumping).signals["depth_error_ppm"]
    np.testing.assert_allclose(errors_ppm, by_plan.signals["depth_error_ppm"], rtol=0.05)


def test_a_series_with_no_plan_and_no_clock_loses_only_its_changed_windows(flown):
    vetting = flown.vet(flown.ephemerides, series=flown.series[0].drop(columns="plan"))
    assert pd.read_csv(vetting.path / "measured.csv").merge(flown.changed()).empty
    assert vetting.signals["reason"].str.contains("not known under which plan").any()
    twice = flown.vet(flown.ephemerides[:1], series=pd.concat(flown.series))
    assert "overlap in time" in twice.signals["reason"][0]


@pytest.mark.parametrize("has_second", [True, False])
def test_plans_that_differ_only_in_the_second_mask_are_rivals_if_it_was_read(has_second):
    alike = {"asked": 0, "from_jd": -math.inf, "fits": 1, "problem": "", "quarter": 1, "metric": "tfx"}
    alike |= dict.fromkeys(["corner_column_px", "corner_row_px", "planned_x_px", "planned_y_px"], 3)
    rows = pd.DataFrame(alike | {"plan": ["p1", "p2"], "mask_nom": 12, "mask_second": [14, 28]})
    [problem] = settled(rows.assign(has_second=has_second))["problem"]
    assert ("differs among p1, p2" in problem) == has_second


def test_plans_hold_from_their_date_to_the_next():
    starts = [(10.5, "a", 1), (20.5, "b", 1), (20.5, "c", 1), (30.5, "d", 2)]

    def held(*times_jd):
        return [(its.plan, its.from_jd, its.to_jd) for its in in_force(starts, *times_jd)]

    assert held(3, 20.4) == [("a", -math.inf, math.inf)]
    assert held(15, 20.5) == [("a", -math.inf, 20.5), ("b", 20.5, math.inf), ("c", 20.5, math.inf)]
    assert held(30.5, 99) == [("d", -math.inf, math.inf)]
    assert len(held(math.nan, math.nan)) == 4
    dates = pd.Series(["2027-06-01", "2027-06-01T14:00+02:00", "2461557.75", "", "6/1/27", "17"])
    np.testing.assert_array_equal(julian_dates(dates) - JUNE_1_JD, [0, 0.5, 0.25, *[np.nan] * 3])


@pytest.mark.parametrize(
    ("release", "signals"), [("release-c0d0a29", "signals.csv"), ("release-512941a", "inputs/signals.csv")]
)
def test_a_releases_plan_is_updated_and_kept(flown, client, tmp_path, release, signals):
    out = shutil.copytree(DATA / release / "run", tmp_path / "run")
    rows = pd.read_csv(DATA / release / signals, dtype={"true_source_id": "Int64"})
    rows = rows.drop(columns=MASKS, errors="ignore")
    before = flown.vet(rows, out).signals
    numbers = pd.read_csv(out / "mask_library.csv").set_index("mask")["number"]
    budget = {"budget.extended_centroids": 0, "budget.nominal_centroids": 1}
    record = platofp.assign(out, settings=budget, earlier=out, client=client)
    assert record["update"]["n_changed"] > 0
    now = pd.read_csv(out / "mask_library.csv").set_index("mask")["number"]
    assert (now - numbers).dropna().eq(0).all()
    assert_same_verdicts(flown.vet(rows.assign(plan=record["earlier_plan_id"]), out).signals, before)
