"""The arguments and options that commands share."""

from pathlib import Path
from typing import Annotated, Any

import typer

import platofp_dask as platofp

_CATALOG_HELP = (
    "Star files, a folder of them, a store, or a HATS catalogue (also https:// or s3://). "
    "With none: the synthetic field."
)
Catalogs = Annotated[
    list[Path] | None, typer.Argument(metavar="[CATALOG]...", help=_CATALOG_HELP, show_default=False)
]
RunFolder = Annotated[Path, typer.Argument(metavar="OUT", help="The folder of a finished run.")]
Out = Annotated[Path, typer.Option("-o", "--out", metavar="OUT", help="The folder to write.")]
StoreOut = Annotated[Path, typer.Option("-o", "--out", metavar="STORE", help="The store to write.")]
_CONFIG_HELP = "A TOML file, or one of flight, lops2, paper, pbs, scheduler, slurm."
Config = Annotated[list[Path] | None, typer.Option("-c", "--config", metavar="FILE.toml", help=_CONFIG_HELP)]
Sets = Annotated[
    list[str] | None, typer.Option("--set", metavar="section.key=VALUE", help="One setting; may be repeated.")
]
Overwrite = Annotated[
    bool, typer.Option("--overwrite", help="Replace a result that was made with other settings.")
]
NoReport = Annotated[bool, typer.Option("--no-report", help="Skip report.html and its figures.")]
DryRun = Annotated[bool, typer.Option("--dry-run", help="Print the queue's job script, and stop.")]


def given_settings(config: list[Path] | None, sets: list[str] | None) -> dict[str, Any]:
    from platofp_dask.config.sources import given_keys, parse_assignments

    given: dict[str, Any] = {}
    for source in [*(config or ()), parse_assignments(sets or ())]:
        given |= given_keys(source)
    return given


def print_job_script(given: dict[str, Any], out: Path) -> None:
    from platofp_dask.cluster.job_scripts import job_script

    print(job_script(platofp.load_settings(given).cluster, out.absolute() / "logs"))
