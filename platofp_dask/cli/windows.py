"""The command `inspect`."""

import gc
import re
from pathlib import Path
from typing import Annotated

import typer

import platofp_dask as platofp
from platofp_dask.cli.options import Config, Sets, given_settings

_WHO_HELP = 'An id, "Gaia DR3 ...", RA and Dec in degrees such as "95.3 -47.9", or a name from targets.list.'


def inspect(
    stars: Annotated[Path, typer.Argument(metavar="STARS", help="A finished run, a store or a star file.")],
    who: Annotated[list[str], typer.Argument(metavar="WHO", help=_WHO_HELP)],
    picture: Annotated[
        Path | None,
        typer.Option(
            "-o", "--picture", metavar="FILE", help="Instead of windows/ID.png in a run, or else ./ID.png."
        ),
    ] = None,
    config: Config = None,
    sets: Sets = None,
) -> None:
    """Show one star: its cameras, the neighbours that could fake a transit, and the metrics that tell."""
    from platofp_dask.report.text.blocks import show

    for word in [str(stars), *who]:
        if re.match(r"-[^\d.]", word):
            raise typer.BadParameter(f"No such option: {word}")
    settings = given_settings(config, sets)
    gc.disable()  # most of the time goes to imports, which leave little to collect
    try:
        show([str(platofp.inspect_target(stars, " ".join(who), settings=settings, picture=picture))])
    finally:
        gc.enable()


# A negative declination or id would else be taken for an option.
inspect.context_settings = {"ignore_unknown_options": True}  # type: ignore[attr-defined]
