"""Made-up inputs and comparisons that several test files use."""

import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest

ROOT = Path(__file__).parents[1]
DATA = ROOT / "tests" / "data"
SHARED = ROOT.parent / "shared"
FIXED_ECLIPSE = {"eclipses.depth_ppm": 132_000, "eclipses.duration_h": 1.422}
ETAS = ["eta_nom", "eta_ext", "eta_sec", "eta_cob_nom", "eta_cob_ext", "eta_cob_sec"]
VERDICTS = ["is_fp", "efx", "efx_limit", "efx_diff", "sfx", "ncob", "ecob", "scob"]
MASKS = ["mask_nom", "mask_ext", "mask_sec"]


def reference_psf(n_cells=512):
    y, x = np.meshgrid(*[(np.arange(n_cells) + 0.5) * 8 / n_cells - 4] * 2, indexing="ij")
    gaussians = [(0.62, 0.12, 0.05, 0.25, 0.32), (0.33, -0.15, -0.10, 0.55, 0.48), (0.05, 0, 0, 1, 1)]
    return sum(
        w / (sx * sy) * np.exp(-0.5 * (((x - x0) / sx) ** 2 + ((y - y0) / sy) ** 2))
        for w, x0, y0, sx, sy in gaussians
    )


def write_psf_library(path, entries):
    with h5py.File(path, "w") as library:
        for number, (image, position_mm) in enumerate(entries, 1):
            dataset = library.create_dataset(str(number), data=np.float32(image), track_times=False)
            for axis, value in enumerate(position_mm, 1):
                dataset.attrs[f"centerCoordinates{axis}"] = np.bytes_(str(value))
    return path


def star_field(seed, ra_deg, dec_deg, *, radius_deg, n_stars, n_targets):
    """Stars spread evenly over a cone, with Gaia-like ids and magnitudes."""
    random = np.random.default_rng(seed)
    distance = np.radians(radius_deg) * np.sqrt(random.random(n_stars))
    heading, dec = random.uniform(0, 2 * np.pi, n_stars), np.radians(dec_deg)
    outward = np.cos(distance) * np.cos(dec) - np.sin(distance) * np.cos(heading) * np.sin(dec)
    east = np.sin(distance) * np.sin(heading)
    up = np.cos(distance) * np.sin(dec) + np.sin(distance) * np.cos(heading) * np.cos(dec)
    p_mag = np.r_[
        random.uniform(9.5, 13.25, n_targets), (21 - random.exponential(2, n_stars - n_targets)).clip(13.3)
    ]
    return pd.DataFrame(
        {
            "source_id": 5_500_000_000_000_000_001 + 129 * random.permutation(n_stars),
            "ra": (ra_deg + np.degrees(np.arctan2(east, outward))) % 360,
            "dec": np.degrees(np.arctan2(up, np.hypot(outward, east))),
            "p_mag": p_mag,
        }
    )


def command(*words, settings=None):
    sets = [word for key, value in (settings or {}).items() for word in ("--set", f"{key}={value}")]
    return [sys.executable, "-m", "platofp_dask", *map(str, words), *sets]


def platofp_command(*words, settings=None, **options):
    return subprocess.run(
        command(*words, settings=settings), capture_output=True, text=True, timeout=600, **options
    )


def wait_until(condition, timeout_s=180):
    deadline_s = time.monotonic() + timeout_s
    while not condition():
        assert time.monotonic() < deadline_s, "waited in vain"
        time.sleep(0.01)


def require(is_present, what):
    """Skip without something that a developer may lack, but never in CI."""
    if not is_present:
        assert not os.environ.get("PLATOFP_REQUIRE_ALL"), f"{what} is missing"
        pytest.skip(f"needs {what}")


def copy_of(run, folder):
    return shutil.copytree(run.path, folder / "copy")


def stored_stars(store):
    files = sorted(Path(store).glob("stars/dataset/*/*/*.parquet"))
    return pd.concat(map(pd.read_parquet, files)).sort_values("source_id", ignore_index=True)


def sorted_tables(folder):
    targets = pd.read_parquet(Path(folder, "targets")).sort_values(["source_id", "group"], ignore_index=True)
    contaminants = pd.read_parquet(Path(folder, "contaminants"))
    return targets, contaminants.sort_values(["target_id", "group", "rank"], ignore_index=True)


def assert_same_results(folder, other):
    """Every value to the last bit, and every reduced table to the last character."""
    for ours, theirs in zip(sorted_tables(folder), sorted_tables(other), strict=True):
        assert len(ours)
        pd.testing.assert_frame_equal(ours, theirs, check_exact=True)
    for path in [*Path(other, "tables").glob("*.csv"), Path(other, "summary.json")]:
        assert Path(folder, path.relative_to(other)).read_text() == path.read_text(), path.name


def assert_matches_reference(folder, expected_targets, expected_contaminants):
    """The same counts; the same masks and verdicts but for two near-ties; every eta above 1 within 0.5 %."""
    targets, contaminants = sorted_tables(folder)
    expected = expected_targets.sort_values(["source_id", "group"], ignore_index=True)
    exact = ["source_id", "group", "n_cameras", "n_contaminants"]
    pd.testing.assert_frame_equal(targets[exact], expected[exact])
    np.testing.assert_allclose(targets[["x_px", "y_px"]], expected[["x_px", "y_px"]], atol=1e-3, rtol=0)
    same_masks = (targets[MASKS] == expected[MASKS]).all(axis=1)
    assert (~same_masks).sum() <= 2
    for name in ("p_mag", "field_angle_deg", "nsr_nom_ppm", "nsr_ext_ppm", "nsr_sec_ppm", "spr_tot_nom"):
        np.testing.assert_allclose(
            targets[name][same_masks], expected[name][same_masks], rtol=5e-3, atol=1e-8, err_msg=name
        )

    keys = ["target_id", "group", "source_id"]
    comparable = expected_contaminants.merge(
        expected.loc[same_masks, ["source_id", "group"]].rename(columns={"source_id": "target_id"})
    )
    pairs = comparable.merge(contaminants, on=keys, suffixes=("", "_ours"))
    assert len(pairs) >= len(comparable) - 2
    assert sum((pairs[name] != pairs[f"{name}_ours"]).sum() for name in VERDICTS) <= 2
    assert (pairs["rank"] != pairs["rank_ours"]).sum() <= 4
    np.testing.assert_allclose(
        pairs[["dx_px_ours", "dy_px_ours"]], pairs[["dx_px", "dy_px"]], atol=1e-4, rtol=0
    )
    for name in ETAS:
        large = pairs[name] > 1
        assert large.any()
        np.testing.assert_allclose(pairs[f"{name}_ours"][large], pairs[name][large], rtol=5e-3, err_msg=name)
