"""How a command's settings relate to those of an earlier run."""

from collections.abc import Sequence
from typing import Any

from platofp_dask.config import Settings
from platofp_dask.config.scope import APPLIED, FOR_LATER, settings_for, tell_of_inherited
from platofp_dask.config.sources import SettingsSource, all_keys, differences, given_keys, load_settings
from platofp_dask.errors import PlatofpError
from platofp_dask.survey.results import Run

FROM_SETTING = "field.pointing"
# These say how a result is reached, or what is done with it later, but not what it is.
_FREE_KEYS = ("cluster.", "store.", "fetch.", *FOR_LATER)


def inherited_keys(run: Run) -> dict[str, Any]:
    """A run's settings, but for the cluster, which belongs to the place and the day."""
    return {key: value for key, value in all_keys(run.settings).items() if not key.startswith("cluster.")}


def with_inherited(given: dict[str, Any], earlier_runs: Sequence[Run], origin: str) -> dict[str, Any]:
    """The given keys, on top of those that the user chose for all of the earlier runs alike."""
    if not earlier_runs:
        return given
    first, *others = map(_chosen_keys, earlier_runs)
    kept = {key: value for key, value in first.items() if all(other.get(key) == value for other in others)}
    if given.get("eclipses.file"):
        kept |= {"eclipses.depth_ppm": None, "eclipses.duration_h": None}
    elif given.get("eclipses.depth_ppm"):
        kept["eclipses.file"] = None
    if given.get("fetch.cone") or given.get("fetch.around"):
        kept |= {"fetch.cone": None, "fetch.around": None}
    tell_of_inherited(load_settings(kept, given), _that_matter(kept.keys() - given, "run"), origin)
    return kept | given


def _chosen_keys(run: Run) -> dict[str, Any]:
    """A pointing or an epoch that came from the stars is found anew each time."""
    keys = inherited_keys(run)
    if run.typed_record.pointing_from != FROM_SETTING:
        del keys["field.pointing"]
    if run.typed_record.is_epoch_from_store:
        del keys["field.epoch"]
    return keys


def follow_up_settings(run: Run, source: SettingsSource, command: str) -> Settings:
    """The settings of a command on a finished run: the run's, with those that the command can apply."""
    given = given_keys(source)
    in_force = inherited_keys(run)
    if command == "assign" and (in_force | given)["assign.tests"] == "calibrated":
        command = "assign --calibrated"
    settings = settings_for(command, given, in_force)
    kept = _chosen_keys(run).keys() - given
    tell_of_inherited(settings, _that_matter(kept, command), f"the run in {run.path}")
    return settings


def _shapes_result(key: str) -> bool:
    """A setting that only other commands apply cannot make a run stale."""
    return key.startswith(APPLIED["run"]) and not key.startswith(_FREE_KEYS)


def _that_matter(keys: set[str], command: str) -> set[str]:
    """The keys that shaped a run's result, or that the command applies."""
    return {key for key in keys if _shapes_result(key) or key.startswith(APPLIED[command])}


def result_keys(settings: Settings, checksums: dict[str, str]) -> dict[str, Any]:
    """The settings that decide a result, with each file's checksum in place of its name."""
    values = all_keys(settings) | checksums | {"field.pointing": settings.field.pointing_deg}
    return {key: value for key, value in values.items() if _shapes_result(key)}


def require_same_settings(
    previous: Run, settings: Settings, checksums: dict[str, str], is_built_in: bool
) -> None:
    record = previous.typed_record
    moved_files = [key for key in checksums if checksums[key] == record.inputs.get(key)]
    changes = [
        f"{key}: {old} -> {new}"
        for key, (old, new) in differences(previous.settings, settings).items()
        if _shapes_result(key) and key not in moved_files
    ]
    if is_built_in and not record.store.is_built_in:
        changes.append("stars: a catalogue -> the built-in field")
    elif record.store.is_built_in and not is_built_in:
        changes.append("stars: the built-in field -> a catalogue")
    if changes:
        raise PlatofpError(
            f"{previous.path} holds a run with other settings ({'; '.join(changes)}). "
            "Choose another folder, or replace it with --overwrite."
        )
