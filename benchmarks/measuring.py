"""Wall time and peak memory of a command, from its start to its exit, and the yardstick for them."""

import compileall
import json
import os
import resource
import shutil
import statistics
import subprocess
import sys
import time
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import hpgeom
import numpy as np
import psutil
from scipy.spatial import cKDTree

SAMPLE_EVERY_S = 0.1


@dataclass
class Measure:
    seconds: float
    peak_mb: float  # summed over all processes
    driver_mb: float
    record: dict  # run.json, if the command wrote one
    cpu_s: float  # of all processes

    def __str__(self):
        return f"{self.seconds:.1f} s, {self.peak_mb:.0f} MB"


class Program:
    """A version of platofp, with its cache. Like an installed one, it has its bytecode."""

    def __init__(self, source, cache):
        compileall.compile_dir(source / "platofp_dask", quiet=1)
        self.source = source
        self.cache = cache

    def __call__(self, *words, out=None):
        return _measure(words, out, {"PYTHONPATH": str(self.source), "PLATOFP_CACHE_DIR": str(self.cache)})

    def with_empty_cache(self, folder):
        shutil.rmtree(folder, ignore_errors=True)
        return Program(self.source, folder)


def _measure(words, out, environment):
    """Run a command, into a new folder if one is named."""
    if out:
        shutil.rmtree(out, ignore_errors=True)
    command = [
        sys.executable,
        "-P",
        "-m",
        "platofp_dask",
        *map(str, words),
        *(["-o", str(out)] if out else []),
    ]
    start_s = time.perf_counter()
    peak = 0
    driver_peak = 0
    start_cpu_s = _children_cpu_s()
    streams = {"stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE}
    with subprocess.Popen(command, env=os.environ | environment, text=True, **streams) as process:
        driver = psutil.Process(process.pid)
        while process.returncode is None:
            with suppress(psutil.Error):
                sizes = [each.memory_info().rss for each in (driver, *driver.children(recursive=True))]
                peak = max(peak, sum(sizes))
                driver_peak = max(driver_peak, sizes[0])
            with suppress(subprocess.TimeoutExpired):
                messages = process.communicate(timeout=SAMPLE_EVERY_S)[1]
    seconds = time.perf_counter() - start_s
    if process.returncode:
        raise SystemExit(f"{' '.join(command)} failed:\n{messages}")
    record = json.loads(Path(out, "run.json").read_text()) if out and Path(out, "run.json").exists() else {}
    return Measure(seconds, peak / 1e6, driver_peak / 1e6, record, _children_cpu_s() - start_cpu_s)


def _children_cpu_s():
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def middle(measures):
    """The measure with the median time, and the highest memory of any."""
    chosen = sorted(measures, key=lambda measure: measure.seconds)[len(measures) // 2]
    peak_mb = max(measure.peak_mb for measure in measures)
    driver_mb = max(measure.driver_mb for measure in measures)
    return replace(chosen, peak_mb=peak_mb, driver_mb=driver_mb)


def stage_s(measures, stage):
    return statistics.median(measure.record["timings_s"][stage] for measure in measures)


def yardstick(n_stars, n_targets):
    """Gives a function that times SciPy's search for the targets' neighbours, among uniform, sorted stars."""
    random = np.random.default_rng(0)
    cosine = random.uniform(np.cos(np.radians(18.8908)), 1, n_stars)
    heading = random.uniform(0, 2 * np.pi, n_stars)
    sine = np.sqrt(1 - cosine**2)
    xyz = np.column_stack([cosine, sine * np.cos(heading), sine * np.sin(heading)])
    xyz = xyz[np.argsort(hpgeom.vector_to_pixel(2**29, *xyz.T))]
    targets = xyz[np.sort(random.choice(n_stars, n_targets, replace=False))]

    def seconds():
        start_s = time.perf_counter()
        cKDTree(xyz).query_ball_point(targets, np.radians(150 / 3600), workers=-1)
        return time.perf_counter() - start_s

    return seconds
