"""The command `assign`."""

from typing import Annotated

import typer

import platofp_dask as platofp
from platofp_dask.cli.options import (
    Config,
    DryRun,
    NoReport,
    RunFolder,
    Sets,
    given_settings,
    print_job_script,
)


def assign(
    out: RunFolder,
    calibrated: Annotated[
        bool, typer.Option("--calibrated", help="Plan for the tests of 'vet', which spare real planets.")
    ] = False,
    config: Config = None,
    sets: Sets = None,
    no_report: NoReport = False,
    dry_run: DryRun = False,
) -> None:
    """Choose each target's metric and mask within the budgets."""
    given = given_settings(config, sets) | ({"assign.tests": "calibrated"} if calibrated else {})
    if dry_run:
        return print_job_script(given, out)
    from platofp_dask.report.text.assignment import show_assignment

    show_assignment(platofp.assign(out, settings=given, report=not no_report), platofp.open_run(out))
