"""What was read, and what became of it."""

from pathlib import Path
from typing import Any

from platofp_dask.report.text.console import say
from platofp_dask.report.text.labels import counted
from platofp_dask.store.tiles import open_store
from platofp_dask.survey.results import SYNTHETIC_NOTICE

_FILLED_IN = {
    "default_colour": "have no colour and got catalog.default_colour",
    "derived_id": "have no id and got one derived from position and magnitude",
    "no_proper_motion": "have no proper motion and were not moved",
}


def show_intake(intake: dict[str, Any]) -> None:
    if intake["origin"] == "synthetic":
        return say(SYNTHETIC_NOTICE)
    readings: dict[str, list[str]] = {}
    for entry in intake["inputs"]:
        mapping = ", ".join(f"{role} = {name}" for role, name in entry["columns"].items())
        readings.setdefault(f"({entry['format']}): {mapping}", []).append(entry["file"])
    for reading, files in readings.items():
        say(f"Columns of {files[0]}{f' and {len(files) - 1} more' if files[1:] else ''} {reading}")
    say(rows_line(intake["rows"]))
    for name, meaning in _FILLED_IN.items():
        if intake["filled_in"][name]:
            say(f"{intake['filled_in'][name]:,} rows {meaning}")
    for assumption in intake.get("assumed_epochs", ()):
        say(assumption)


def show_store(path: Path) -> None:
    store = open_store(path)
    show_intake(store.manifest)
    if store.manifest["pointing"]:
        say(f"Made for the pointing {store.manifest['pointing']}")
    say(
        f"Store: {path}, {store.n_stars:,} stars in {counted(len(store.tiles), 'tile')}, margin "
        f"{store.manifest['margin_arcsec']:g} arcsec"
    )


def rows_line(rows: dict[str, Any]) -> str:
    dropped = rows["dropped"]
    disowned = f" + {dropped['disowned']:,} marked DUPLICATE or ARTIFACT" if "disowned" in dropped else ""
    return (
        f"Rows: {rows['read']:,} read = {rows['kept']:,} kept + {dropped['no_magnitude']:,} with no "
        f"magnitude + {dropped['duplicate']:,} duplicates{disowned}"
    )
