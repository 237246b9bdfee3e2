"""What was read, and what became of it."""

from pathlib import Path

from platofp_dask.report.text.blocks import show
from platofp_dask.report.text.labels import counted
from platofp_dask.store.manifest import Intake, RowCounts
from platofp_dask.store.tiles import open_store
from platofp_dask.survey.results import SYNTHETIC_NOTICE

_FILLED_IN = {
    "default_colour": "have no colour and got catalog.default_colour",
    "derived_id": "have no id and got one derived from position and magnitude",
    "no_proper_motion": "have no proper motion and were not moved",
}


def intake_lines(intake: Intake) -> list[str]:
    if intake.origin == "synthetic":
        return [SYNTHETIC_NOTICE]
    files_by_reading: dict[str, list[str]] = {}
    for entry in intake.inputs:
        mapping = ", ".join(f"{role} = {name}" for role, name in entry.columns.items())
        files_by_reading.setdefault(f"({entry.format}): {mapping}", []).append(entry.file)
    lines = []
    for reading, (first, *others) in files_by_reading.items():
        more = f" and {len(others)} more" if others else ""
        lines.append(f"Columns of {first}{more} {reading}")
    lines.append(rows_line(intake.rows))
    for name, meaning in _FILLED_IN.items():
        if intake.filled_in[name]:
            lines.append(f"{intake.filled_in[name]:,} rows {meaning}")
    return lines + intake.assumed_epochs


def show_store(path: Path) -> None:
    store = open_store(path)
    lines = intake_lines(store.manifest)
    if store.manifest.pointing:
        lines.append(f"Made for the pointing {store.manifest.pointing}")
    lines.append(
        f"Store: {path}, {store.n_stars:,} stars in {counted(len(store.tiles), 'tile')}, margin "
        f"{store.manifest.margin_arcsec:g} arcsec"
    )
    show(["\n".join(lines)])


def rows_line(rows: RowCounts) -> str:
    dropped = rows.dropped
    disowned = f" + {dropped['disowned']:,} marked DUPLICATE or ARTIFACT" if "disowned" in dropped else ""
    return (
        f"Rows: {rows.read:,} read = {rows.kept:,} kept + {dropped['no_magnitude']:,} with no "
        f"magnitude + {dropped['duplicate']:,} duplicates{disowned}"
    )
