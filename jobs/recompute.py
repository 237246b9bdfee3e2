"""Keep a result up to date: python jobs/recompute.py ROOT [CATALOG...] [-c FILE.toml] [--keep N] [--assign]

Each call makes a dated run in ROOT, reusing what has not changed since the last, and then turns the link
ROOT/latest to it. A run that was interrupted is finished by the next call.

Exit codes: 0, done; 75, a passing fault, so try again later; 2, the settings or inputs need a person;
1, a fault in platofp; 130 and 143, interrupted.
"""

import argparse
import logging
import re
import signal
import sys
from datetime import UTC, datetime
from pathlib import Path

import platofp_dask as platofp
from platofp_dask.api.common import paths_among
from platofp_dask.config.sources import given_keys, input_files, parse_assignments
from platofp_dask.outputs.folders import discard
from platofp_dask.support.locks import locked

DATED = re.compile(r"\d{4}-\d\d-\d\dT\d{6}(\.\d{6})?Z")
TRY_AGAIN = 75  # EX_TEMPFAIL
log = logging.getLogger("platofp")


def dated_runs(root):
    """Our own runs, the oldest first. Nothing else in ROOT is ever touched."""
    dated = [path for path in root.iterdir() if DATED.fullmatch(path.name) and not path.is_symlink()]
    is_ours = [path for path in dated if (path / ".platofp").is_dir()]
    return sorted(is_ours, key=lambda path: path.name.removesuffix("Z"))


def recompute(root, catalogs, settings, *, keep, assign, report):
    latest = root / "latest"
    pending = root / "in-progress"
    next_link = root / ".latest"
    for link in (latest, next_link):
        if link.exists() and not link.is_symlink():
            raise platofp.PlatofpError(f"{link} is not a link. Move it away.")
    # Before the link turns, since an input may be named through it.
    inputs = [
        path.resolve() for path in [*paths_among(catalogs), *input_files(platofp.load_settings(settings))]
    ]
    previous = latest if (latest / "summary.json").exists() else None
    platofp.run(catalogs, out=pending, settings=settings, reuse=previous, overwrite=True, report=False)
    if assign:
        platofp.assign(pending, settings=settings)

    now = datetime.now(UTC)
    dated = root / f"{now:%Y-%m-%dT%H%M%S}Z"
    if dated.exists():
        dated = root / f"{now:%Y-%m-%dT%H%M%S.%f}Z"
    pending.rename(dated)
    if report:  # only now, since its title is the folder's name
        platofp.make_report(dated)
    next_link.unlink(missing_ok=True)
    next_link.symlink_to(dated.name)
    next_link.replace(latest)
    log.info("%s now points to %s", latest, dated.name)
    for old in dated_runs(root)[:-keep]:
        if old != dated:
            is_gone = discard(old, "run", inputs=inputs)
            log.info("Removed %s" if is_gone else "%s stays, since it holds an input or files of yours", old)


def main(words=None):
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("root", type=Path)
    parser.add_argument("catalogs", type=Path, nargs="*")
    parser.add_argument("-c", "--config", type=Path)
    parser.add_argument("--set", action="append", default=[], metavar="section.key=VALUE")
    parser.add_argument("--keep", type=int, default=7, help="how many runs to keep (default: 7)")
    parser.add_argument("--assign", action="store_true", help="also run 'platofp assign'")
    parser.add_argument("--no-report", action="store_true")
    options = parser.parse_intermixed_args(words)
    if options.keep < 1:
        parser.error("--keep must be at least 1")
    try:
        settings = given_keys(options.config) | given_keys(parse_assignments(options.set))
        options.root.mkdir(parents=True, exist_ok=True)
        with locked(options.root / ".lock", options.root):
            wanted = {"keep": options.keep, "assign": options.assign, "report": not options.no_report}
            recompute(options.root, options.catalogs, settings, **wanted)
    except (platofp.PlatofpError, OSError) as error:
        log.error("%s", error)
        return TRY_AGAIN if isinstance(error, platofp.TemporaryError) else 2
    return 0


if __name__ == "__main__":
    logging.basicConfig(format="%(asctime)s %(levelname)s %(message)s")
    log.setLevel(logging.INFO)
    for ending in (signal.SIGTERM, signal.SIGINT):
        signal.signal(ending, lambda number, _: sys.exit(128 + number))
    sys.exit(main())
