"""Settings from files, command lines and mappings, with plain messages for mistakes."""

import difflib
import functools
import os
import tomllib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from platofp_dask.config import Settings
from platofp_dask.config.limits import require_feasible
from platofp_dask.config.quantities import plain_value
from platofp_dask.config.shipped import settings_file
from platofp_dask.errors import PlatofpError
from platofp_dask.support.encoding import decode_text

SettingsSource = Settings | Mapping[str, Any] | str | Path | None
# Files whose content shapes a run. Its method, which later commands need again, takes all but the list.
METHOD_FILE_KEYS = ("psf.file", "eclipses.file", "camera.alignment_file")
FILE_KEYS = (*METHOD_FILE_KEYS, "targets.list")
PATH_KEYS = (*FILE_KEYS, "fetch.around", "fetch.credentials_file")
_MAX_FILE_BYTES = 1_000_000
_ORDER_HINTS = {"fetch.cone": "RA, Dec and radius in deg"}


def load_settings(*sources: SettingsSource) -> Settings:
    """Merge settings over the defaults, and check them.

    Parameters
    ----------
    *sources : mapping, path or Settings
        Later sources win. A mapping may be nested or have dotted keys, and an empty string or None restores
        a key's default. A path is that of a TOML file, or the name of a shipped one, such as "flight".
        Each key's name ends in its unit, where it has one. astropy's quantities, times and coordinates
        are converted.

    Returns
    -------
    Settings
        All settings, frozen.

    Raises
    ------
    PlatofpError
        For an unknown key, with the nearest known one, or a value out of range.

    Examples
    --------
    >>> import platofp_dask as platofp
    >>> settings = platofp.load_settings({"noise.background_e_per_px_s": 65}, {"window": {"ring_px": 2}})
    >>> settings.noise.background_e_per_px_s, settings.window.ring_px
    (65.0, 2)
    """
    chosen: dict[str, Any] = {}
    for source in sources:
        chosen |= given_keys(source)
    nested: dict[str, Any] = {}
    for key, value in chosen.items():
        if value is not None:
            *parents, name = key.split(".")
            section = nested
            for parent in parents:
                section = section.setdefault(parent, {})
            section[name] = value
    try:
        settings = Settings.model_validate(nested)
    except ValidationError as error:
        raise PlatofpError(_describe(error)) from None
    require_feasible(settings)
    return settings


def given_keys(source: SettingsSource) -> dict[str, Any]:
    """What a source sets, by dotted key. Paths come back absolute."""
    folder = Path.cwd()
    if isinstance(source, str | Path):
        path = settings_file(source)
        folder = path.absolute().parent
        source = _read_toml(path)
    elif isinstance(source, Settings):
        source = source.model_dump(mode="json", exclude_unset=True)
    elif not isinstance(source, Mapping | None):
        raise PlatofpError(
            f'Give settings as a file or a mapping, such as {{"window.ring_px": 2}}, not {source!r:.60}.'
        )
    given = flatten(source or {})
    for key, value in given.items():
        _require_known(key)
        if isinstance(value, str) and not value:
            given[key] = None
        elif key in PATH_KEYS and value is not None:
            given[key] = _absolute_path(key, value, folder)
        else:
            given[key] = plain_value(key, value)
    return given


def parse_assignments(assignments: Iterable[str]) -> dict[str, Any]:
    """Read `section.key=VALUE` words, where VALUE is TOML or a bare string."""
    parsed = {}
    for assignment in assignments:
        key, equals, text = assignment.partition("=")
        if not equals:
            raise PlatofpError(f"--set expects section.key=VALUE, but got '{assignment}'.")
        parsed[key.strip()] = parse_value(text)
    return parsed


def parse_variations(variations: Iterable[str]) -> dict[str, list[Any]]:
    """Read `section.key=A,B,C` words. The values may also be one TOML array."""
    parsed = {}
    for variation in variations:
        key, _, text = variation.partition("=")
        values = parse_value(text) if text.startswith("[") else None
        values = values if isinstance(values, list) else parse_value(f"[{text}]")
        parsed[key.strip()] = (
            values if isinstance(values, list) else [parse_value(word) for word in text.split(",")]
        )
    return parsed


def parse_value(text: str) -> Any:
    try:
        value = tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        return text.strip()
    # A walltime such as 02:00:00 is a TOML time, and a file name can look like a date.
    return value if isinstance(value, str | int | float | list | dict) else text.strip()


def flatten(nested: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for name, value in nested.items():
        if isinstance(value, Mapping):
            flat |= flatten(value, f"{prefix}{name}.")
        else:
            flat[f"{prefix}{name}"] = value
    return flat


def all_keys(settings: Settings) -> dict[str, Any]:
    """Every setting's value as JSON would hold it, by dotted key."""
    return flatten(settings.model_dump(mode="json"))


def input_files(settings: Settings) -> list[Path]:
    """The files that the settings name."""
    values = all_keys(settings)
    return [Path(values[key]) for key in PATH_KEYS if values.get(key)]


def differences(old: Settings, new: Settings) -> dict[str, tuple[Any, Any]]:
    before = all_keys(old)
    after = all_keys(new)
    if old.field.pointing and new.field.pointing and old.field.pointing_deg == new.field.pointing_deg:
        after["field.pointing"] = before["field.pointing"]
    pairs = {key: (before.get(key), after.get(key)) for key in before | after}
    return {key: pair for key, pair in pairs.items() if pair[0] != pair[1]}


def _absolute_path(key: str, value: Any, folder: Path) -> str:
    # On the command line, a file's name can look like a number.
    if not isinstance(value, str | os.PathLike | int | float):
        raise PlatofpError(
            f"{key} takes the path of one file, not a {type(value).__name__}. Write the values to a file."
        )
    return str((folder / os.path.expanduser(str(value))).resolve())


def _read_toml(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            content = file.read(_MAX_FILE_BYTES + 1)
    except OSError as error:
        raise PlatofpError(f"Cannot read the settings file {path}: {error.strerror}.") from None
    if len(content) > _MAX_FILE_BYTES:
        raise PlatofpError(f"{path} is over 1 MB, too large for a settings file. Is it a catalogue?")
    try:
        return tomllib.loads(decode_text(content))
    except tomllib.TOMLDecodeError as error:
        raise PlatofpError(
            f"{path} is not valid TOML: {error}. Text needs straight quotes and numbers a decimal point; "
            "configs/paper.toml is an example."
        ) from None


@functools.cache
def _known_keys() -> list[str]:
    return list(all_keys(Settings()))


def _require_known(key: str) -> None:
    known = _known_keys()
    section, _, role = key.partition(".columns.")
    has_columns = hasattr(getattr(Settings(), section, None), "columns") if role else False
    if key in known or (has_columns and "." not in role):
        return
    # A right name in the wrong section, or in none, is the likeliest slip.
    name = key.rpartition(".")[2].lower()
    nearest = (
        difflib.get_close_matches(key.lower(), known, n=1, cutoff=0.85)
        or [other for other in known if other.partition(".")[2].startswith(name)]
        or difflib.get_close_matches(key.lower(), [*known, "catalog.columns.ra"], n=1, cutoff=0)
    )
    raise PlatofpError(f"Unknown setting '{key}'. Did you mean '{nearest[0]}'?")


def _describe(error: ValidationError) -> str:
    first = error.errors()[0]
    key = ".".join(part for part in first["loc"] if isinstance(part, str) and part != "[key]")
    reason = first["msg"].removeprefix("Value error, ").replace("Input should be", "expected")
    if first["type"] == "int_parsing":
        reason = "expected a whole number, with no separators"
    if key in _ORDER_HINTS:
        key += f" ({_ORDER_HINTS[key]})"
    got = "" if isinstance(first["input"], dict) else f" (got {first['input']!r})"
    return f"Bad setting {key}: {reason}{got}."
