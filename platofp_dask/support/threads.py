"""Downloads side by side, which all stop when one fails or the user interrupts."""

import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from typing import TypeVar

from platofp_dask.support.log import progress

Item = TypeVar("Item")
Result = TypeVar("Result")


class StoppedError(Exception):
    """Another download has failed, or the user has interrupted."""


def count_cores() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_threads(
    label: str,
    function: Callable[[Item], Result],
    items: Sequence[Item],
    *,
    n_threads: int,
    stop: threading.Event,
) -> list[Result]:
    """The function's result for each item. It should call `pause` with `stop` now and then."""
    with progress(label, len(items)) as advance, ThreadPoolExecutor(n_threads) as pool:
        try:
            tasks = [pool.submit(function, item) for item in items]
            for task in as_completed(tasks):
                task.result()
                advance(1)
        except BaseException:
            stop.set()
            pool.shutdown(cancel_futures=True)
            raise
    return [task.result() for task in tasks]


def pause(stop: threading.Event, seconds: float) -> None:
    if stop.wait(seconds):
        raise StoppedError
