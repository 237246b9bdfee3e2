"""`make_report`: a run's page and figures."""

from pathlib import Path

from platofp_dask.api.common import PathLike
from platofp_dask.config.sources import SettingsSource, input_files
from platofp_dask.outputs.folders import OutputFolder, claim
from platofp_dask.survey.results import open_run
from platofp_dask.survey.run_settings import follow_up_settings


def make_report(out: PathLike, *, settings: SettingsSource = None) -> Path:
    """Write a run's report.html, which needs no network, and its figures as PNG and PDF.

    Parameters
    ----------
    out : path or Run
        The folder of a finished run. Its assignment is shown too, if it has one.
    settings : mapping, path or Settings, optional
        Checked, but a report shows the run as it is: a value other than the run's gets a warning.

    Returns
    -------
    pathlib.Path
        The report.

    Examples
    --------
    >>> import platofp_dask as platofp
    >>> result = platofp.run("stars.csv", out="out", settings={"field.pointing": "SPF"}, report=False)
    >>> platofp.make_report(result).name
    'report.html'
    """
    resolved = follow_up_settings(open_run(out), settings, "report")
    with claim(out, "run", inputs=input_files(resolved)) as folder:
        return render_report(folder)


def render_report(folder: OutputFolder) -> Path:
    from platofp_dask.report.pages.report import write_report

    return write_report(open_run(folder.path), folder)
