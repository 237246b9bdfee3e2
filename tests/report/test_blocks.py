"""One list of blocks, as plain text and as HTML."""

import pandas as pd
import pytest

from platofp_dask.report.text.blocks import MaskBlock, Notice, TableBlock, as_html, as_text, frame_table

HOSTILE = "<script>\x1b[2J"


def test_a_table_has_labels_on_the_left_and_numbers_on_the_right():
    table = TableBlock("Stars", ["Name", "P"], [["a", "9.5"], ["longer", "11.25"]])
    assert as_text(["First", table]).splitlines() == [
        "First",
        "",
        "Stars",
        "Name        P",
        "-------------",
        "a         9.5",
        "longer  11.25",
    ]
    assert '<tr><td class="label">a</td><td>9.5</td></tr>' in as_html([table])


@pytest.mark.parametrize(
    ("block", "n_places"),
    [
        (HOSTILE, 1),
        (Notice(HOSTILE), 1),
        (TableBlock(HOSTILE, [HOSTILE], [[HOSTILE]]), 3),
        (TableBlock(HOSTILE, [HOSTILE], [[HOSTILE]], is_folded=True), 3),
        (MaskBlock(HOSTILE, {HOSTILE: 1}), 2),
    ],
)
def test_text_stays_text(block, n_places):
    assert as_html([block]).count("&lt;script&gt;") == n_places
    assert as_text([block]).count("\\x1b") == n_places


def test_a_frame_keeps_every_digit_of_an_id():
    frame = pd.DataFrame({"source_id": [5500000000000000131], "p_value": [0.123456789]})
    assert frame_table("", frame).rows == [["5500000000000000131", "0.123457"]]
