"""Checksums of this package's own code, which tell when cached work has gone stale."""

import functools
import hashlib
import re
from pathlib import Path

PACKAGE = Path(__file__).parents[1]
# The code that decides a run's results. Workers must have the same, and a change to it makes results stale.
RESULT_CODE = (
    "catalog",
    "config",
    "instrument",
    "store",
    "summary",
    "survey",
    "tables",
    "window",
    "support/hashing.py",
)
# Only these folders hold compiled code, or constants that it reads.
_OWN_IMPORT = re.compile(
    r"^from platofp_dask\.((?:window|instrument|assignment|vetting)\.[\w.]+) import", re.MULTILINE
)


@functools.cache
def code_fingerprint(*parts: str) -> str:
    """A checksum of the named folders and files of this package."""
    digest = hashlib.sha256()
    for part in parts:
        path = PACKAGE / part
        for file in sorted(path.rglob("*")) if path.is_dir() else [path]:
            if file.suffix in (".py", ".json"):
                digest.update(file.read_bytes())
    return digest.hexdigest()[:16]


@functools.cache
def with_its_imports(module: str) -> frozenset[str]:
    """A module's file, such as "window/kernel.py", and each file of science that it imports, however far."""
    module_file = module.removeprefix("platofp_dask.").replace(".", "/") + ".py"
    files = {module_file}
    for imported in _OWN_IMPORT.findall((PACKAGE / module_file).read_text(encoding="utf-8")):
        files |= with_its_imports(imported)
    return frozenset(files)
