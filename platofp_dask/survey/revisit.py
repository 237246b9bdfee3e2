"""Going back to the inputs of a finished run, for commands that need its pixels again."""

from pathlib import Path

from platofp_dask.catalog.eclipses import load_population
from platofp_dask.config.sources import METHOD_FILE_KEYS, all_keys
from platofp_dask.errors import PlatofpError
from platofp_dask.instrument.psf_library import prepare_library
from platofp_dask.store.tiles import Store, finished_store
from platofp_dask.support.files import file_fingerprint
from platofp_dask.survey.kernel_inputs import Method
from platofp_dask.survey.results import Run


def original_store(run: Run) -> Store:
    path = run.path / run.record["store"]["path"]
    store = finished_store(path)
    if store is None or store.fingerprint != run.record["store"]["fingerprint"]:
        raise PlatofpError(
            f"The store of {run.path}, {path}, has moved or changed since the run. "
            "Repeat the run on the store as it is now; unchanged tiles are reused."
        )
    return store


def original_method(run: Run, spare_folder: Path) -> Method:
    settings = run.settings
    values = all_keys(settings)
    for key in METHOD_FILE_KEYS:
        path = Path(values[key]) if values[key] else None
        if path and (not path.is_file() or file_fingerprint(path) != run.record["inputs"][key]):
            raise PlatofpError(
                f"{key}, {path}, has moved or changed since the run. Repeat the run with the file."
            )
    return Method(settings, prepare_library(settings, spare_folder), load_population(settings.eclipses))
