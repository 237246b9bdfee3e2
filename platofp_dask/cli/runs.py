"""The commands `run` and `report`."""

from pathlib import Path
from typing import Annotated

import typer

import platofp_dask as platofp
from platofp_dask.cli.options import (
    Catalogs,
    Config,
    DryRun,
    NoReport,
    Out,
    Overwrite,
    RunFolder,
    Sets,
    given_settings,
    print_job_script,
)


def run(
    out: Out,
    catalog: Catalogs = None,
    config: Config = None,
    sets: Sets = None,
    no_report: NoReport = False,
    overwrite: Overwrite = False,
    reuse: Annotated[
        Path | None, typer.Option(metavar="OLD_OUT", help="Take unchanged tiles from this run.")
    ] = None,
    dry_run: DryRun = False,
) -> None:
    """Compute every target's window, the tables and the report."""
    given = given_settings(config, sets)
    if dry_run:
        return print_job_script(given, out)
    finished = platofp.run(
        catalog, out=out, settings=given, report=not no_report, overwrite=overwrite, reuse=reuse
    )
    from platofp_dask.report.text.terminal import show_run

    show_run(finished)


def report(out: RunFolder, config: Config = None, sets: Sets = None) -> None:
    """Write OUT/report.html and its figures."""
    from platofp_dask.report.text.blocks import show

    page = platofp.make_report(out, settings=given_settings(config, sets))
    show([f"Report: {page}"])
