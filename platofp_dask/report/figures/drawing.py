"""Drawing a report's figures on several cores.

Matplotlib is neither thread-safe nor quick, so helper processes run this module. They are started
afresh: a fork is unsafe beside Dask's threads, and multiprocessing would run the caller's script again.
"""

import gc
import os
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

from platofp_dask.report.figures import style
from platofp_dask.report.pages.chapters import Chapter, chapters
from platofp_dask.support.threads import count_cores
from platofp_dask.survey.assigned import assignment_record
from platofp_dask.survey.results import Run, open_run

_MAX_PROCESSES = 4
_MIN_FIGURES_EACH = 3


def draw_figures(run: Run, contents: list[Chapter], folder: Path) -> None:
    n_processes = min(count_cores(), _MAX_PROCESSES, len(contents) // _MIN_FIGURES_EACH)
    folder.mkdir(parents=True, exist_ok=True)
    with ExitStack() as stack:
        for _ in range(n_processes - 1):
            command = [sys.executable, "-P", "-m", __name__, str(run.path), str(folder)]
            helper = stack.enter_context(subprocess.Popen(command, stderr=subprocess.DEVNULL))
            stack.push(lambda failure, *_, helper=helper: helper.kill() if failure else None)
        _draw_unclaimed(run, contents, folder)
    # If a helper has failed, its figure is drawn here, where the error can be seen.
    for chapter in contents:
        (folder / f".{chapter.name}").unlink()
        if not (folder / f"{chapter.name}.pdf").exists():
            _draw(run, chapter, folder)


def _draw_unclaimed(run: Run, contents: list[Chapter], folder: Path) -> None:
    for chapter in contents:
        try:
            (folder / f".{chapter.name}").touch(exist_ok=False)
        except FileExistsError:
            continue
        _draw(run, chapter, folder)


def _draw(run: Run, chapter: Chapter, folder: Path) -> None:
    with style.house_style():
        paths = [folder / f"{chapter.name}.{kind}" for kind in ("png", "pdf")]
        style.save(
            chapter.draw(), paths, is_synthetic=run.typed_summary.synthetic, notices=run.typed_summary.notices
        )


if __name__ == "__main__":
    gc.disable()
    finished = open_run(sys.argv[1])
    _draw_unclaimed(finished, chapters(finished, assignment_record(finished)), Path(sys.argv[2]))
    os._exit(0)  # the files are closed, and the parent need not wait for a teardown
