import pandas as pd
import pytest

from platofp_dask import PlatofpError
from platofp_dask.survey import results


@pytest.mark.parametrize("n_rows", [0, 2, 5])
def test_a_csv_written_in_pieces_has_one_header_and_every_row(n_rows, tmp_path, monkeypatch):
    monkeypatch.setattr(results, "_CSV_ROWS_AT_ONCE", 2)
    table = pd.DataFrame({"name": ["a", "é", "=1", "d", "e"], "depth_ppm": [0.5, None, 1 / 3, 4, 5]})
    results.write_csv(tmp_path / "table.csv", table[:n_rows])
    lines = ["name,depth_ppm", "a,0.5", "é,", "'=1,0.333333333", "d,4", "e,5"]
    assert (tmp_path / "table.csv").read_text("utf-8").splitlines() == lines[: 1 + n_rows]


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("targets", {}),
        ("contaminants", {"columns": ["source_id", "eta_nom"], "filters": [("is_fp", "==", True)]}),
    ],
)
def test_a_dask_dataframe_has_the_same_rows_a_tile_at_a_time(run, field, name, options):
    result = run(field, {"field.pointing": "SPF", "store.order": 6})
    read = getattr(result, name)
    lazy = read(dask=True, **options)
    whole = read(**options)
    assert lazy.npartitions == len(result.record["tiles"]["keys"]) > 1
    pd.testing.assert_frame_equal(lazy.compute().reset_index(drop=True), whole, check_dtype=False)
    assert lazy["source_id"].max().compute() == whole["source_id"].max()
    with pytest.raises(PlatofpError, match="no column 'depht'"):
        read(dask=True, columns=["depht"])
