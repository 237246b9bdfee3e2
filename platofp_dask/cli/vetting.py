"""The commands `vet` and `simulate`."""

from pathlib import Path
from typing import Annotated, Any

import typer

import platofp_dask as platofp
from platofp_dask.cli.options import Config, DryRun, RunFolder, Sets, given_settings, print_job_script

# Above this, measuring outlasts the start of worker processes.
_LONG_SERIES_BYTES = 100e6


def vet(
    run: Annotated[
        Path,
        typer.Argument(
            metavar="OUT", help="The folder of a finished run. For pixel files, a star file or store instead."
        ),
    ],
    signals: Annotated[
        Path,
        typer.Argument(
            metavar="SIGNALS", help="A row for each window of a signal, or with --series its ephemeris."
        ),
    ],
    out: Annotated[Path, typer.Option("-o", "--out", metavar="DIR", help="The folder to write.")],
    series: Annotated[
        list[Path] | None,
        typer.Option(
            metavar="PATH",
            help="A file or folder of time series, or of Kepler's or TESS's pixel files; may be repeated.",
        ),
    ] = None,
    other_runs: Annotated[
        list[Path] | None,
        typer.Option("--run", metavar="OUT", help="Another quarter's run, for its masks; may be repeated."),
    ] = None,
    known: Annotated[
        list[Path] | None,
        typer.Option(metavar="FILE", help="Known binaries to match the ephemerides with; may be repeated."),
    ] = None,
    follow_up: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="An earlier follow_up.csv, with what the observers saw."),
    ] = None,
    page: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="Draw this signal's page in any case; may be repeated."),
    ] = None,
    config: Config = None,
    sets: Sets = None,
    no_report: Annotated[bool, typer.Option("--no-report", help="Skip the pages.")] = False,
    dry_run: DryRun = False,
) -> None:
    """Tell which star made each signal."""
    given = given_settings(config, sets) | ({"vet.pages": page} if page else {})
    if dry_run:
        return print_job_script(given, out)
    given = with_processes_for_long_series(given, series or [])
    from platofp_dask.report.text.vetting import show_vetting

    more: dict[str, Any] = {"other_runs": other_runs or [], "known": known or [], "series": series or []}
    vetting = platofp.vet(
        run, signals, out=out, settings=given, report=not no_report, follow_up=follow_up, **more
    )
    show_vetting(vetting)
    if faults := vetting.record["faults"]:
        # As any other fault of ours, it ends with its traceback and the code 1. The results are whole.
        typer.echo(next(iter(faults.values())), err=True)
        typer.echo(
            f"A fault in platofp left {len(faults):,} signal(s) undecided. Please report it.", err=True
        )
        raise typer.Exit(1)


def with_processes_for_long_series(given: dict[str, Any], paths: list[Path]) -> dict[str, Any]:
    """Measuring holds the GIL, so threads would use one core. A script must ask for processes itself."""
    files = [file for path in paths for file in (path, *path.rglob("*")) if file.is_file()]
    # One worker reads the whole of a PlatoSim file, so a single one gives the others nothing to do.
    of_platosim = [file for file in files if file.suffix.lower() in (".hdf5", ".h5")]
    unshared_bytes = max((file.stat().st_size for file in of_platosim), default=0)
    is_long = sum(file.stat().st_size for file in files) - unshared_bytes > _LONG_SERIES_BYTES
    is_local = given.get("cluster.kind", "local") == "local" and not given.get("cluster.address")
    return {"cluster.processes": True} | given if is_long and is_local else given


def simulate(
    run: RunFolder,
    out: Annotated[
        Path, typer.Option("-o", "--out", metavar="FILE", help="The .csv or .parquet file to write.")
    ],
    n_signals: Annotated[
        int | None, typer.Option("-n", "--n-signals", metavar="N", help="How many; by default 1,000.")
    ] = None,
    series: Annotated[
        Path | None,
        typer.Option(
            metavar="PATH", help="Write time series to this file or folder, and ephemerides to FILE."
        ),
    ] = None,
    check_formulas: Annotated[
        bool, typer.Option("--check-formulas", help="Instead, test the run's significances on noisy pixels.")
    ] = False,
    config: Config = None,
    sets: Sets = None,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace FILE even if it is not ours.")
    ] = False,
) -> None:
    """Make noisy planets and false positives with known sources, for 'vet'."""
    from platofp_dask.report.text.vetting import show_formula_check, show_simulation

    given = given_settings(config, sets) | ({} if n_signals is None else {"simulate.n_signals": n_signals})
    rows = platofp.simulate(
        run, out=out, settings=given, overwrite=overwrite, check_formulas=check_formulas, series=series
    )
    if check_formulas:
        show_formula_check(rows, out)
    else:
        show_simulation(rows, run, out, series)
