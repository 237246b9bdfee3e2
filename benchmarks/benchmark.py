"""All the figures of docs/performance.md: python benchmarks/benchmark.py WORK_FOLDER [PART...]

Things that are compared take turns, so that a busy machine slows them alike. The folder needs 30 GB.
"""

import argparse
import json
import os
import platform
import shutil
import statistics
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import h5py
import hpgeom
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet
from measuring import middle, platofp, stage_s
from scipy.spatial import cKDTree

from platofp_dask import open_run
from platofp_dask.config import POINTINGS_DEG
from platofp_dask.instrument.psf_model import model_images

ROOT = Path(__file__).parents[1]


class Bench:
    def __init__(self, work, repeats):
        self.work, self.turns, self.store, self.out = (
            work,
            range(repeats),
            work / "first" / "store",
            work / "out",
        )
        shutil.rmtree(work / "cache", ignore_errors=True)
        os.environ["PLATOFP_CACHE_DIR"] = str(work / "cache")
        first = platofp("run", out=work / "first")
        self.summary = open_run(work / "first").summary
        print(
            f"{self.summary['n_stars']:,} stars, {self.summary['n_targets']:,} targets, "
            f"{self.summary['n_neighbour_pairs']:,} pairs"
        )
        print(
            f"first run, with no cache, with synthesis and report: {first.seconds:.1f} s, "
            f"{first.peak_mb:.0f} MB"
        )

    def run(self, *sets, store=None, out=None):
        words = (f"--set={word}" for word in sets)
        return platofp("run", store or self.store, "--no-report", *words, out=out or self.out)

    def twin_runs(self):
        """Two runs at once that share nothing but the machine: the most that its second core can give."""
        with ThreadPoolExecutor(2) as pool:
            return list(pool.map(lambda name: self.run("cluster.workers=1", out=self.work / name), "ab"))

    def yardstick(self):
        random, n_stars = np.random.default_rng(0), self.summary["n_stars"]
        cosine, heading = (
            random.uniform(np.cos(np.radians(18.8908)), 1, n_stars),
            random.uniform(0, 2 * np.pi, n_stars),
        )
        xyz = np.column_stack(
            [cosine, np.sqrt(1 - cosine**2) * np.cos(heading), np.sqrt(1 - cosine**2) * np.sin(heading)]
        )
        xyz = xyz[np.argsort(hpgeom.vector_to_pixel(2**29, *xyz.T))]
        targets = xyz[np.sort(random.choice(n_stars, self.summary["n_targets"], replace=False))]
        sticks_s, runs, singles, twins = [], [], [], []
        for _ in self.turns:
            start_s = time.perf_counter()
            cKDTree(xyz).query_ball_point(targets, np.radians(150 / 3600), workers=-1)
            sticks_s.append(time.perf_counter() - start_s)
            singles.append(self.run("cluster.workers=1"))
            runs.append(self.run("cluster.workers=2"))
            twins += self.twin_runs()
        run, stick_s = middle(runs), statistics.median(sticks_s)
        print(
            f"yardstick {stick_s:.1f} s; run {run.seconds:.1f} s, {run.peak_mb:.0f} MB; ratio "
            f"{run.seconds / stick_s:.2f}"
        )
        stages = {stage: stage_s(runs, stage) for stage in run.record["timings_s"] if stage != "total"}
        print(f"stages (s): {stages}; imports and exit {run.seconds - sum(stages.values()):.1f}")
        print(
            f"compute on one core {stage_s(singles, 'compute'):.1f} s; speed-up "
            f"{stage_s(singles, 'compute') / stages['compute']:.2f}; that of two separate runs "
            f"{2 * stage_s(singles, 'compute') / stage_s(twins, 'compute'):.2f}"
        )
        tiles_s = [json.loads(path.read_text())["seconds"] for path in self.out.glob("tallies/*.json")]
        print(
            f"{len(tiles_s)} tiles: median {statistics.median(tiles_s):.2f} s, slowest {max(tiles_s):.2f} s"
        )
        unchanged = middle([platofp("run", self.store, "--no-report", "-o", self.out) for _ in self.turns])
        print(f"with nothing changed: {unchanged.seconds:.2f} s; ratio {unchanged.seconds / run.seconds:.2f}")

    def commands(self):
        print(f"--help: {middle([platofp('--help') for _ in self.turns]).seconds:.2f} s")
        pairs = [(self.run(), platofp("run", self.store, out=self.out)) for _ in self.turns]
        print(
            f"the report adds {statistics.median(full.seconds - bare.seconds for bare, full in pairs):.1f} s"
        )
        cold = platofp("assign", self.out)
        warm = middle([platofp("assign", self.out) for _ in self.turns])
        print(
            f"assign, with its report: {cold.seconds:.1f} s the first time, then {warm.seconds:.1f} s, "
            f"{warm.peak_mb:.0f} MB"
        )

    def scale(self):
        made = platofp("synth", "--scale=10", out=self.work / "large")
        print(f"synth --scale 10: {made.seconds:.0f} s, {made.peak_mb:.0f} MB")
        for name, store in (("x1", self.store), ("x10", self.work / "large")):
            run = middle([self.run(store=store) for _ in self.turns])
            n_pairs, apart = (
                open_run(self.out).summary["n_neighbour_pairs"],
                self.run("cluster.processes=true", store=store),
            )
            print(
                f"{name}: {run.seconds:.1f} s, {run.peak_mb:.0f} MB, {n_pairs:,} pairs, "
                f"{1e9 * run.record['timings_s']['compute'] / n_pairs:.0f} ns of compute a pair; with worker "
                f"processes {apart.peak_mb:.0f} MB, of which the driver {apart.driver_mb:.0f} MB"
            )
        shutil.rmtree(self.work / "large")

    def library(self):
        path, images = (
            self.work / "library.hdf5",
            [np.kron(image, np.ones((2, 2), "f4")) for image in model_images(np.arange(20.0), 45)],
        )
        with h5py.File(path, "w") as library:
            for number in range(4224):  # a sunflower spiral covers the field evenly
                radius, azimuth = np.sqrt(number / 4224), number * 2.399963
                dataset = library.create_dataset(str(number + 1), data=images[int(19 * radius)], dtype="f4")
                dataset.attrs["centerCoordinates1"] = str(88 * radius * np.cos(azimuth))
                dataset.attrs["centerCoordinates2"] = str(88 * radius * np.sin(azimuth))
        first = self.run(f"psf.file={path}")
        built_in, large = map(
            middle, zip(*((self.run(), self.run(f"psf.file={path}")) for _ in self.turns), strict=True)
        )
        print(
            f"4,224 PSFs: first run {first.seconds:.0f} s, {first.peak_mb:.0f} MB; then {large.seconds:.1f} "
            f"s, {large.peak_mb:.0f} MB, against {built_in.seconds:.1f} s; ratio "
            f"{large.seconds / built_in.seconds:.2f}"
        )
        path.unlink()

    def ingest(self):
        stars = self.stars(["source_id", "ra", "dec", "g_mag", "bp_rp"])
        motion = np.random.default_rng(0).normal(0, 5, len(stars)).round(3)
        table = pa.Table.from_pandas(stars.assign(pmra=motion, pmdec=motion[::-1]))
        for kind, write in (("parquet", pa.parquet.write_table), ("csv", pa.csv.write_csv)):
            write(table, self.work / "stars")
            measures = []
            for _ in self.turns:
                (self.work / "stars").touch()  # so that its checksum is taken again, as for a new file
                measures.append(platofp("ingest", self.work / "stars", out=self.out))
            done = middle(measures)
            print(
                f"ingest of {kind}: {done.seconds:.1f} s, {len(table) / done.seconds / 1e6:.2f} million "
                f"rows/s, {done.peak_mb:.0f} MB"
            )
        (self.work / "stars").unlink()

    def others(self):
        import lsdb

        sys.path.append(str(ROOT / "tests"))
        import plain

        catalog = lsdb.open_catalog(self.store, columns=["source_id", "ra", "dec", "p_mag"])
        targets = catalog.cone_search(*POINTINGS_DEG["SPF"][:2], 5 * 3600).query(
            "p_mag >= 8 and p_mag <= 13.25"
        )
        start_s = time.perf_counter()
        pairs = targets.crossmatch(
            catalog, radius_arcsec=150, n_neighbors=100, suffixes=("_a", "_b"), suffix_method="all_columns"
        ).compute(progress_bar=False)
        seconds, found = time.perf_counter() - start_s, pairs.groupby("source_id_a").size()
        print(
            f"LSDB, within 5 deg of the centre: {len(found):,} targets, {len(pairs):,} pairs (at most "
            f"{found.max()} each), {seconds:.1f} s"
        )

        stars = catalog.cone_search(*POINTINGS_DEG["SPF"][:2], 1800).compute(progress_bar=False)
        stars = pd.DataFrame(
            {name: np.asarray(stars[name], float) for name in ("ra", "dec", "p_mag")}
        ).reset_index(names="source_id")
        psf, start_s = plain.Psf(model_images(np.zeros(1), 45)[0]), time.perf_counter()
        n_targets = len(plain.measure(stars, POINTINGS_DEG["SPF"], psf, lambda _: (132_000, 1.422))[0])
        print(
            f"plain NumPy, within 0.5 deg: {n_targets} targets, "
            f"{1e3 * (time.perf_counter() - start_s) / n_targets:.0f} ms each"
        )

    def lops2(self):
        run, assign = (
            platofp("run", "-c", ROOT / "configs/lops2.toml", out=self.out),
            platofp("assign", self.out),
        )
        summary = open_run(self.out).summary
        print(
            f"LOPS2 payload: {summary['n_stars']:,} stars, {summary['n_targets']:,} targets, "
            f"{summary['n_windows']:,} windows; run {run.seconds:.0f} s {run.record['timings_s']}, "
            f"{run.peak_mb:.0f} MB; assign {assign.seconds:.0f} s, {assign.peak_mb:.0f} MB"
        )

    def stars(self, columns):
        return pd.concat(
            (
                pd.read_parquet(path, columns=columns)
                for path in sorted(self.store.glob("stars/dataset/*/*/*"))
            ),
            ignore_index=True,
        )


PARTS = ("yardstick", "commands", "ingest", "library", "others", "scale", "lops2")

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("work", type=Path)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)}; by default all")
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"unknown part {unknown.pop()}")
    sys.stdout.reconfigure(line_buffering=True)
    print(
        f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}; medians of "
        f"{options.repeats}"
    )
    bench = Bench(options.work.absolute(), options.repeats)
    for part in options.parts or PARTS:
        getattr(bench, part)()
