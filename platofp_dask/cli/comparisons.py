"""The commands `compare` and `sweep`."""

from pathlib import Path
from typing import Annotated

import typer

import platofp_dask as platofp
from platofp_dask.cli.options import Catalogs, Config, Out, Overwrite, Sets, given_settings


def compare(
    runs: Annotated[
        list[Path], typer.Argument(metavar="OUT_A OUT_B...", help="Two or more runs, or a sweep.")
    ],
    out: Annotated[
        Path | None, typer.Option("-o", "--out", metavar="FOLDER", help="Write the tables and a figure here.")
    ] = None,
    config: Config = None,
    sets: Sets = None,
) -> None:
    """Show what changed between runs."""
    from platofp_dask.config.scope import settings_for
    from platofp_dask.report.text.comparison import show_comparison

    settings_for("compare", given_settings(config, sets))  # it applies none, and says so
    show_comparison(platofp.compare(runs, out=out), out)


def sweep(
    out: Out,
    vary: Annotated[
        list[str], typer.Option(metavar="section.key=A,B", help="A setting and its values; may be repeated.")
    ],
    catalog: Catalogs = None,
    config: Config = None,
    sets: Sets = None,
    overwrite: Overwrite = False,
) -> None:
    """Run once for each value of a setting, and compare."""
    from platofp_dask.config.sources import parse_variations

    comparison = platofp.sweep(
        catalog,
        out=out,
        vary=parse_variations(vary),
        settings=given_settings(config, sets),
        overwrite=overwrite,
    )
    from platofp_dask.report.text.comparison import show_comparison

    show_comparison(comparison, out / "comparison")
