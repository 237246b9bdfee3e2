"""Which files of a run without a ledger are ours."""

import base64
import os
import shutil
import time

import pytest
from helpers import DATA
from killing import contents

from platofp_dask.outputs.folders import discard
from platofp_dask.support.files import checksum_of, write_json, write_text

FIGURE = "\x89PNG Matplotlib"


@pytest.fixture
def old(tmp_path):
    path = shutil.copytree(DATA / "format-1", tmp_path / "old", copy_function=shutil.copyfile)
    embedded = base64.b64encode(FIGURE.encode()).decode()
    write_text(path / "report.html", f"<title>PLATO false positives: old</title>{embedded}</html>\n")
    for name in ("figures/sky.png", "figures/sky.pdf", "windows/12.png"):
        write_text(path / name, FIGURE)
    return path


def test_all_that_the_release_wrote_is_known(old):
    assert discard(old, "run")


def test_edits_and_look_alikes_are_the_users(old):
    mine = {
        "figures/plot.png": f"{FIGURE} of mine",
        "figures/plot.pdf": f"{FIGURE} of mine",
        "windows/13.png": "a photograph",
        "windows/plot.png": FIGURE,
        "tables/n_fp.csv": (old / "tables/n_fp.csv").read_text() + "more\n",
        "mask_library.csv": (old / "mask_library.csv").read_text() + "more\n",
        "assignment_curve.csv": "another table",
        "targets/tile-7-136469.parquet": "another tile",
    }
    for name, text in mine.items():
        write_text(old / name, text)
    os.utime(old / "mask_library.csv", (time.time() + 600,) * 2)
    assert not discard(old, "run")
    assert contents(old) == {name: text.encode() for name, text in mine.items()}


def test_a_ledger_reaches_nothing_outside_its_folder(old, tmp_path):
    write_text(tmp_path / "thesis", "mine")
    names = ("../thesis", str(tmp_path / "thesis"))
    write_json(old / ".platofp/written.json", dict.fromkeys(names, checksum_of(tmp_path / "thesis")))
    discard(old, "run")
    assert (tmp_path / "thesis").read_text() == "mine"
