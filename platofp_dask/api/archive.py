"""`fetch`: a store from the Gaia archive."""

from pathlib import Path
from typing import TYPE_CHECKING

from platofp_dask.api.common import PathLike, working_in
from platofp_dask.catalog.ingest.build import update_store
from platofp_dask.catalog.ingest.sources import archive_source
from platofp_dask.config.scope import settings_for
from platofp_dask.config.sources import SettingsSource

if TYPE_CHECKING:
    from distributed import Client


def fetch(
    *,
    out: PathLike,
    settings: SettingsSource = None,
    client: "Client | None" = None,
    overwrite: bool = False,
) -> Path:
    """Download stars from the Gaia archive, and make a store of them.

    The sky is the field of the pointing and view, unless ``fetch.cone`` (RA, Dec and radius in degrees) or
    ``fetch.around`` (a target list) is set. Repeating the call resumes it, and takes up the jobs that still
    run at the archive. ``fetch.user`` or ``fetch.credentials_file`` logs in.

    Parameters
    ----------
    out : str or pathlib.Path
        The store's folder: new, empty, or that of an earlier fetch.
    settings : Settings, mapping, str or pathlib.Path, optional
        Settings, or a TOML file of them.
    client : distributed.Client, optional
        The cluster that tiles the stars. By default, one is made from the ``cluster`` settings. The
        download itself is always done by this process.
    overwrite : bool, default False
        Replace a store that was made with other settings.

    Returns
    -------
    pathlib.Path
        The store, to give to `run`.

    Raises
    ------
    TemporaryError
        If the archive keeps failing. Finished pieces are kept.
    PlatofpError
        If the settings, the list or the login are wrong, or the archive has no stars there.

    Examples
    --------
    The first two calls need the network. Settings are checked before anything is sent.

    >>> import platofp_dask as platofp
    >>> store = platofp.fetch(out="cone", settings={"fetch.cone": [95.3, -47.9, 0.5]})  # doctest: +SKIP
    >>> store = platofp.fetch(out="near", settings={"fetch.around": "stars.csv"})  # doctest: +SKIP
    >>> platofp.fetch(out="cone", settings={"fetch.url": "gaia"})
    Traceback (most recent call last):
        ...
    platofp_dask.errors.PlatofpError: fetch.url must start with https://, but is 'gaia'.
    """
    resolved = settings_for("fetch", settings)
    with working_in(out, "store", resolved, client) as (folder, cluster):
        return update_store(folder, archive_source(resolved), cluster, overwrite=overwrite)
