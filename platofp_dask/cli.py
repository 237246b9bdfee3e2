"""The command line: a thin layer over platofp_dask.api. Heavy imports wait until a command needs them."""

import gc
import logging
import os
import signal
import sys
from pathlib import Path
from typing import Annotated, Any

import typer

import platofp_dask as platofp
from platofp_dask.errors import PlatofpError
from platofp_dask.progress import printable

app = typer.Typer(
    help="False positives of PLATO's on-board photometry, and the best way to catch them.",
    epilog="Start with: platofp run -o out",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)

_CATALOG_HELP = "Star files, a folder of them, or a store. With none: the synthetic field."
Catalogs = Annotated[
    list[Path] | None, typer.Argument(metavar="[CATALOG]...", help=_CATALOG_HELP, show_default=False)
]
RunFolder = Annotated[Path, typer.Argument(metavar="OUT", help="The folder of a finished run.")]
Out = Annotated[Path, typer.Option("-o", "--out", metavar="OUT", help="The folder to write.")]
StoreOut = Annotated[Path, typer.Option("-o", "--out", metavar="STORE", help="The store to write.")]
Config = Annotated[
    list[Path] | None, typer.Option("-c", "--config", metavar="FILE.toml", help="A settings file.")
]
Sets = Annotated[
    list[str] | None, typer.Option("--set", metavar="section.key=VALUE", help="One setting; may be repeated.")
]
Overwrite = Annotated[
    bool, typer.Option("--overwrite", help="Replace a result that was made with other settings.")
]
NoReport = Annotated[bool, typer.Option("--no-report", help="Skip report.html and its figures.")]
DryRun = Annotated[bool, typer.Option("--dry-run", help="Print the queue's job script, and stop.")]


def _given(config: list[Path] | None, sets: list[str] | None) -> dict[str, Any]:
    from platofp_dask.config_sources import given_keys, parse_assignments

    given: dict[str, Any] = {}
    for source in [*(config or ()), parse_assignments(sets or ())]:
        given |= given_keys(source)
    return given


def _terminal() -> Any:
    from platofp_dask.report import terminal

    return terminal


def _print_job_script(given: dict[str, Any], out: Path) -> None:
    from platofp_dask.pipeline.job_queue import job_script

    print(job_script(platofp.load_settings(given).cluster, out.absolute() / "logs"))


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"platofp {platofp.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    pass


@app.command()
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
    given = _given(config, sets)
    if dry_run:
        return _print_job_script(given, out)
    finished = platofp.run(
        catalog, out=out, settings=given, report=not no_report, overwrite=overwrite, reuse=reuse
    )
    _terminal().show_run(finished)


@app.command()
def ingest(
    catalog: Annotated[
        list[Path], typer.Argument(metavar="CATALOG...", help="Star files, or a folder of them.")
    ],
    out: StoreOut,
    config: Config = None,
    sets: Sets = None,
    overwrite: Overwrite = False,
    dry_run: DryRun = False,
) -> None:
    """Turn star files into a store, for repeated runs."""
    given = _given(config, sets)
    if dry_run:
        return _print_job_script(given, out)
    _terminal().show_store(platofp.ingest(catalog, out=out, settings=given, overwrite=overwrite))


@app.command()
def synth(
    out: StoreOut,
    scale: Annotated[float | None, typer.Option(metavar="X", help="Multiply the number of stars.")] = None,
    config: Config = None,
    sets: Sets = None,
    overwrite: Overwrite = False,
    dry_run: DryRun = False,
) -> None:
    """Make the synthetic field as a store."""
    given = _given(config, sets) | ({} if scale is None else {"synth.scale": scale})
    if dry_run:
        return _print_job_script(given, out)
    _terminal().show_store(platofp.synth(out=out, settings=given, overwrite=overwrite))


@app.command()
def fetch(
    out: StoreOut,
    cone: Annotated[
        tuple[float, float, float] | None,
        typer.Option(metavar="RA DEC RADIUS", help="A cone in degrees, not the field."),
    ] = None,
    config: Config = None,
    sets: Sets = None,
    overwrite: Overwrite = False,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Print the ADQL, and stop.")] = False,
) -> None:
    """Download the real field from the Gaia archive as a store."""
    given = _given(config, sets) | ({} if cone is None else {"fetch.cone": cone})
    if dry_run:
        from platofp_dask.catalog.archive import planned_queries
        from platofp_dask.catalog.sources import archive_source

        settings = platofp.load_settings(given)
        queries = planned_queries(archive_source(settings))
        print(*queries, sep="\n\n")
        return print(f"\n{len(queries)} queries would go to {settings.fetch.url}.", file=sys.stderr)
    _terminal().show_store(platofp.fetch(out=out, settings=given, overwrite=overwrite))


@app.command()
def assign(
    out: RunFolder,
    config: Config = None,
    sets: Sets = None,
    no_report: NoReport = False,
    dry_run: DryRun = False,
) -> None:
    """Choose each target's metric and mask within the budgets."""
    given = _given(config, sets)
    if dry_run:
        return _print_job_script(given, out)
    _terminal().show_assignment(
        platofp.assign(out, settings=given, report=not no_report), platofp.open_run(out)
    )


@app.command()
def report(out: RunFolder, config: Config = None, sets: Sets = None) -> None:
    """Write OUT/report.html and its figures."""
    print(f"Report: {platofp.make_report(out, settings=_given(config, sets))}")


@app.command()
def inspect(
    out: RunFolder,
    source_id: Annotated[str, typer.Argument(metavar="SOURCE_ID", help="The target's id.")],
    picture: Annotated[
        Path | None,
        typer.Option("-o", "--picture", metavar="FILE", help="Instead of OUT/windows/SOURCE_ID.png."),
    ] = None,
    config: Config = None,
    sets: Sets = None,
) -> None:
    """Print one target's table, and draw its window."""
    inspection = platofp.inspect_target(out, source_id, settings=_given(config, sets), picture=picture)
    _terminal().show_inspection(inspection, platofp.open_run(out))


@app.command()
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
    platofp.load_settings(
        _given(config, sets)
    )  # no setting bears on a comparison, but a wrong one is still told
    _terminal().show_comparison(platofp.compare(runs, out=out), out)


@app.command()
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
    from platofp_dask.config_sources import parse_variations

    comparison = platofp.sweep(
        catalog, out=out, vary=parse_variations(vary), settings=_given(config, sets), overwrite=overwrite
    )
    _terminal().show_comparison(comparison, out / "comparison")


class _Formatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        return ("Warning: " if record.levelno >= logging.WARNING else "") + printable(record.getMessage())


def main() -> None:
    # The kernel is serial and Dask fills the cores; a pool of BLAS threads would only slow the start.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Imports make a million long-lived objects, which the collector would otherwise scan again and again.
    gc.set_threshold(200_000)
    handler = logging.StreamHandler()
    handler.setFormatter(_Formatter())
    log = logging.getLogger("platofp")
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    log.propagate = False
    # A queue ends a job with SIGTERM. Taking it as an exit lets us cancel our own jobs first.
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    sys.stdout.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    try:
        app(prog_name="platofp")
    except PlatofpError as error:
        print(f"Error: {printable(str(error))}", file=sys.stderr)
        sys.exit(2)
    finally:
        gc.freeze()  # and once more at exit
