"""The commands `ingest` and `synth`."""

from pathlib import Path
from typing import Annotated

import typer

import platofp_dask as platofp
from platofp_dask.cli.options import (
    Config,
    DryRun,
    Overwrite,
    Sets,
    StoreOut,
    given_settings,
    print_job_script,
)


def ingest(
    catalog: Annotated[
        list[Path],
        typer.Argument(
            metavar="CATALOG...",
            help="Star files, a folder of them, or a HATS catalogue (also https:// or s3://).",
        ),
    ],
    out: StoreOut,
    config: Config = None,
    sets: Sets = None,
    overwrite: Overwrite = False,
    dry_run: DryRun = False,
) -> None:
    """Turn star files into a store, for repeated runs."""
    given = given_settings(config, sets)
    if dry_run:
        return print_job_script(given, out)
    from platofp_dask.report.text.intake import show_store

    show_store(platofp.ingest(catalog, out=out, settings=given, overwrite=overwrite))


def synth(
    out: StoreOut,
    scale: Annotated[float | None, typer.Option(metavar="X", help="Multiply the number of stars.")] = None,
    config: Config = None,
    sets: Sets = None,
    overwrite: Overwrite = False,
    dry_run: DryRun = False,
) -> None:
    """Make the synthetic field as a store."""
    given = given_settings(config, sets)
    if scale is not None:
        given["synth.scale"] = scale
    if dry_run:
        return print_job_script(given, out)
    from platofp_dask.report.text.intake import show_store

    show_store(platofp.synth(out=out, settings=given, overwrite=overwrite))
