"""Wall time and peak memory of a command, from its start to its exit."""

import json
import shutil
import statistics
import subprocess
import sys
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import psutil

SAMPLE_EVERY_S = 0.1


@dataclass
class Measure:
    seconds: float
    peak_mb: float  # summed over all processes
    driver_mb: float
    record: dict  # run.json, if the command wrote one


def platofp(*words, out=None):
    """Run a command, into a new folder if one is named."""
    if out:
        shutil.rmtree(out, ignore_errors=True)
    command = [sys.executable, "-m", "platofp_dask", *map(str, words), *(["-o", str(out)] if out else [])]
    start_s, peak, driver_peak = time.perf_counter(), 0, 0
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True) as process:
        driver = psutil.Process(process.pid)
        while process.returncode is None:
            with suppress(psutil.Error):
                sizes = [each.memory_info().rss for each in (driver, *driver.children(recursive=True))]
                peak, driver_peak = max(peak, sum(sizes)), max(driver_peak, sizes[0])
            with suppress(subprocess.TimeoutExpired):
                messages = process.communicate(timeout=SAMPLE_EVERY_S)[1]
    seconds = time.perf_counter() - start_s
    if process.returncode:
        raise SystemExit(f"{' '.join(command)} failed:\n{messages}")
    record = json.loads(Path(out, "run.json").read_text()) if out and Path(out, "run.json").exists() else {}
    return Measure(seconds, peak / 1e6, driver_peak / 1e6, record)


def middle(measures):
    """The measure with the median time, and the highest memory of any."""
    chosen = sorted(measures, key=lambda measure: measure.seconds)[len(measures) // 2]
    return Measure(
        chosen.seconds, max(m.peak_mb for m in measures), max(m.driver_mb for m in measures), chosen.record
    )


def stage_s(measures, stage):
    return statistics.median(measure.record["timings_s"][stage] for measure in measures)
