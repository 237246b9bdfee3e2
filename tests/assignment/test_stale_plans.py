"""No command takes a plan that was made for another run, and the user's file is never lost."""

import shutil

import pandas as pd
import pytest
from helpers import star_field

import platofp_dask as platofp
from platofp_dask import PlatofpError
from platofp_dask.survey.assigned import assigned_rows, assignment_record

STARS = star_field(3, 97.0, -46.0, radius_deg=0.1, n_stars=400, n_targets=12)
SIMULATE = {"simulate.n_signals": 3}


@pytest.fixture
def edited(run, client):
    """A run whose plan the user has changed."""
    result = run(STARS)
    platofp.assign(result, settings={"assign.tailored": False}, client=client)
    path = result.path / "assignment.parquet"
    pd.read_parquet(path).assign(metric="ncob", mask_second=0).to_parquet(path)
    return result


def test_an_edited_plan_serves_its_own_run_with_a_warning(edited, client, tmp_path, caplog):
    signals = platofp.simulate(edited, out=tmp_path / "signals.csv", settings=SIMULATE, client=client)
    assert set(signals["metric"]) == {"ncob"}
    assert "assignment.parquet has changed since" in caplog.text


@pytest.mark.parametrize("is_record_edited", [False, True])
def test_an_edited_plan_outlives_its_run_and_is_not_used(
    edited, run, client, tmp_path, caplog, is_record_edited
):
    path = edited.path / "assignment.parquet"
    content = path.read_bytes()
    if is_record_edited:
        record = edited.path / "assignment.json"
        record.write_text(record.read_text() + "\n")
    new = run(STARS, {"window.ring_px": 2}, overwrite=True)
    caplog.clear()

    signals = platofp.simulate(new, out=tmp_path / "signals.csv", settings=SIMULATE, client=client)
    assert set(signals["metric"]) == {"none"}
    assert caplog.text.count("assignment.parquet is not of this run's assignment") == 1
    caplog.clear()
    platofp.compare([new, run(STARS, out="other")])
    assert caplog.text.count("assignment.parquet is not of this run's assignment") == 1
    assert platofp.inspect_target(new, int(signals["source_id"].iloc[0])).assignment is None
    assert assignment_record(new) is None  # what the report shows
    shifted = signals.drop(columns=["metric", "mask_second"]).assign(shift_x_px=1e-3, shift_x_error_px=1e-4)
    with pytest.raises(PlatofpError, match="is not known"):
        platofp.vet(new, shifted, out=tmp_path / "vetted", client=client, report=False)
    assert path.read_bytes() == content


def test_a_plan_that_is_copied_from_another_run_is_refused(edited, run, client):
    other = run(STARS, {"field.pointing": "SPF"}, out="other")
    platofp.assign(other, settings={"assign.tailored": False}, client=client)
    shutil.copy(edited.path / "assignment.parquet", other.path)
    with pytest.raises(PlatofpError, match="is not a plan for this run"):
        assigned_rows(other)
    (other.path / "assignment.parquet").write_text("no table")
    with pytest.raises(PlatofpError, match=r"Cannot read .*Move it away"):
        assigned_rows(other)
