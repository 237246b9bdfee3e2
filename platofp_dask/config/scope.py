"""Which command applies which settings. Users give one file to every command, so the rest get a warning."""

from collections.abc import Collection, Mapping
from typing import Any

from platofp_dask.config import Settings
from platofp_dask.config.sources import SettingsSource, all_keys, differences, given_keys, load_settings
from platofp_dask.errors import PlatofpError
from platofp_dask.support.log import log

# Each entry is the start of some keys.
_LIST = ("targets.list", "targets.columns", "targets.match")
_MARGIN = ("window.radius_px", "camera.pixel_mm", "camera.focal_length_mm")
_SKY = ("field.pointing", "field.view", "field.quarter", "camera.field_radius_deg", "camera.group_tilt_deg")
_ALIGNMENT = ("camera.alignment_", "camera.tilt_error", "camera.roll_error")
_STORE = ("catalog.", "store.", "field.epoch", "field.date", *_SKY, *_ALIGNMENT, *_MARGIN, "cluster.")
_PART_OF_HATS = ("fetch.cone", "fetch.around", "fetch.attempts", "fetch.first_pause_s", *_LIST)
_WINDOW = ("field.", "camera.", "noise.", "psf.", "window.", "eclipses.", "thresholds.")
_CALIBRATED = ("tolerance.", "vet.")
# A run records these for the commands that follow it.
FOR_LATER = ("assign.", *_CALIBRATED, "calibration.", "simulate.")
_RUN = (*_STORE, *_PART_OF_HATS, *_WINDOW, "targets.", "budget.", *FOR_LATER)
_VET = (*_CALIBRATED, "calibration.", "match.", "assign.binary_share", "targets.match", "series.", "cluster.")

APPLIED: dict[str, tuple[str, ...]] = {
    "ingest": (*_STORE, *_PART_OF_HATS),
    "synth": (*_STORE, "synth."),
    "fetch": (*_STORE, "fetch.", "targets.columns", "targets.match"),
    "run": (*_RUN, "synth."),
    "run on star files": _RUN,
    "assign": ("budget.", "assign.", *_LIST, "cluster."),
    "assign --calibrated": ("budget.", "assign.", *_LIST, *_CALIBRATED, "cluster."),
    "vet": _VET,
    "vet on pixel files": (*_VET, "catalog.", *_PART_OF_HATS),
    "match": ("match.",),
    "simulate": ("simulate.", *_CALIBRATED, "assign.binary_share", "cluster."),
    "inspect": (),
    "inspect without a run": (*_STORE, *_PART_OF_HATS, *_WINDOW, "targets."),
    "report": (),
    "compare": (),
}


def settings_for(command: str, source: SettingsSource, in_force: Mapping[str, Any] | None = None) -> Settings:
    """The settings `in_force`, by default the defaults, with those of `source` that the command applies.

    The others are still checked, and get a warning unless they only repeat what is in force.
    """
    given = given_keys(source)
    applied = {key: value for key, value in given.items() if key.startswith(APPLIED[command])}
    settings = load_settings(in_force, applied)
    try:
        asked = load_settings(in_force, given)
    except PlatofpError:  # such as eclipses.file, where a fixed eclipse is in force
        asked = load_settings(given)
    changes = differences(settings, asked)
    warn_of_unapplied(f"'{command}'", {key: changes[key] for key in given if key in changes})
    return settings


def warn_of_unapplied(who: str, changes: Mapping[str, tuple[Any, Any]], remedy: str = "") -> None:
    """`changes` has the value in force and the value asked for, by key."""
    if changes:
        listed = "; ".join(
            f"{key} = {_shown(new)} (it stays {_shown(old)})" for key, (old, new) in changes.items()
        )
        log.warning(f"{who} cannot apply {listed}. {remedy}".strip())


def tell_of_inherited(settings: Settings, keys: Collection[str], origin: str) -> None:
    """Name those of the inherited keys that are not at their default."""
    defaults = all_keys(Settings())
    kept = [
        f"{key} = {_shown(value)}"
        for key, value in all_keys(settings).items()
        if key in keys and value != defaults.get(key)
    ]
    if kept:
        log.info("Keeping from %s: %s", origin, "; ".join(kept))


def _shown(value: Any) -> str:
    return "unset" if value is None else str(value)
