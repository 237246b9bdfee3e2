"""Downloads side by side, which are tried again, and all stop when one fails or the user interrupts."""

import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from typing import TypeVar

from platofp_dask.support.log import log, progress

Item = TypeVar("Item")
Result = TypeVar("Result")
_MAX_PAUSE_S = 300
_REASON_END_CHARACTERS = 250


class StoppedError(Exception):
    """Another download has failed, or the user has interrupted."""


class PassingError(Exception):
    """An attempt has failed, and the next may work. `suspect` is what the user should check if none does."""

    def __init__(self, reason: str, suspect: str) -> None:
        super().__init__(reason)
        self.suspect = suspect


class Retries:
    """How often a download is tried, with ever longer pauses. Setting `stop` ends every pause."""

    def __init__(self, attempts: int, first_pause_s: float) -> None:
        self.attempts = attempts
        self.first_pause_s = first_pause_s
        self.stop = threading.Event()

    def run(self, what: str, attempt: Callable[[], Result]) -> Result:
        """Call `attempt` until it raises no `PassingError`. That of the last attempt is passed on."""
        for n_earlier in range(self.attempts - 1):
            self.check_stop()
            try:
                return attempt()
            except PassingError as error:
                log.info("%s failed (%s). Trying again in %g s", what, error, self.pause_s(n_earlier))
            self.pause(self.pause_s(n_earlier))
        self.check_stop()
        return attempt()

    def pause_s(self, n_earlier_pauses: int) -> float:
        return min(self.first_pause_s * 2**n_earlier_pauses, _MAX_PAUSE_S)

    def pause(self, seconds: float) -> None:
        if self.stop.wait(seconds):
            raise StoppedError

    def check_stop(self) -> None:
        self.pause(0)


def short_reason(text: str) -> str:
    """An error in one line. A long one loses its middle, since the cause often comes last."""
    line = " ".join(text.split())
    if len(line) <= 2 * _REASON_END_CHARACTERS:
        return line
    return f"{line[:_REASON_END_CHARACTERS]} ... {line[-_REASON_END_CHARACTERS:]}"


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
    """The function's result for each item. It should look at `stop` now and then."""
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
