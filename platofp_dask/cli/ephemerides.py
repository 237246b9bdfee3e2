"""The command `match`."""

from pathlib import Path
from typing import Annotated

import typer

import platofp_dask as platofp
from platofp_dask.cli.options import Config, Sets, given_settings


def match(
    signals: Annotated[
        Path, typer.Argument(metavar="SIGNALS", help="Positions and ephemerides, or a KOI or TOI table.")
    ],
    out: Annotated[
        Path, typer.Option("-o", "--out", metavar="FILE", help="The .csv or .parquet file to write.")
    ],
    known: Annotated[
        list[Path] | None,
        typer.Option("--known", metavar="FILE", help="Known eclipsing binaries; may be repeated."),
    ] = None,
    config: Config = None,
    sets: Sets = None,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace FILE even if it is not ours.")
    ] = False,
) -> None:
    """Find signals that share their ephemeris with a likelier source."""
    from platofp_dask.report.text.ephemerides import show_matches

    given = given_settings(config, sets)
    matches = platofp.match_ephemerides(signals, known=known, out=out, settings=given, overwrite=overwrite)
    show_matches(matches, out)
