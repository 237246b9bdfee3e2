"""Messages and progress: a bar on a terminal, plain log lines anywhere else."""

import logging
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

log = logging.getLogger("platofp")
_SECONDS_BETWEEN_LINES = 10
_MOST_WARNINGS = 5


def printable(text: str) -> str:
    """Text from a file or a file name must not steer the terminal."""
    return "".join(char if char.isprintable() or char == "\n" else ascii(char)[1:-1] for char in text)


def warn_of_some(messages: Sequence[str], of_the_rest: str) -> None:
    """Warn of the first few. `of_the_rest` follows the number of the others."""
    for message in messages[:_MOST_WARNINGS]:
        log.warning(message)
    if len(messages) > _MOST_WARNINGS:
        log.warning(f"{len(messages) - _MOST_WARNINGS:,} {of_the_rest}")


@contextmanager
def progress(label: str, total: int) -> Iterator[Callable[[int], None]]:
    """Give a function to call with the number of steps just finished."""
    if sys.stderr.isatty() and log.isEnabledFor(logging.INFO):
        from rich.console import Console
        from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeElapsedColumn

        columns = (label, BarColumn(), MofNCompleteColumn(), TimeElapsedColumn())
        with Progress(*columns, console=Console(stderr=True), refresh_per_second=4) as bar:
            task = bar.add_task(label, total=total)
            yield lambda steps: bar.advance(task, steps)
        return

    done = 0
    last_line_s = time.monotonic()

    def advance(steps: int) -> None:
        nonlocal done, last_line_s
        done += steps
        is_line_due = time.monotonic() - last_line_s > _SECONDS_BETWEEN_LINES
        if steps and (done == total or is_line_due):
            log.info("%s: %d of %d", label, done, total)
            last_line_s = time.monotonic()

    yield advance


@contextmanager
def timed(timings_s: dict[str, float], stage: str) -> Iterator[None]:
    start_s = time.perf_counter()
    yield
    timings_s[stage] = round(timings_s.get(stage, 0) + time.perf_counter() - start_s, 3)
