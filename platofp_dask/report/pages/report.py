"""report.html: one file that needs no network, and its figures as PNG and PDF."""

import base64
from pathlib import Path

from platofp_dask.outputs.folders import OutputFolder
from platofp_dask.report.figures.drawing import draw_figures
from platofp_dask.report.pages.chapters import chapters
from platofp_dask.report.pages.tables import provenance
from platofp_dask.report.pages.templates import render
from platofp_dask.report.text import labels
from platofp_dask.report.text.blocks import Notice
from platofp_dask.report.text.headlines import headlines
from platofp_dask.report.text.intake import rows_line
from platofp_dask.support.files import remove, write_text
from platofp_dask.support.log import log
from platofp_dask.survey.assigned import assignment_record
from platofp_dask.survey.results import Run, caveats


def write_report(run: Run, folder: OutputFolder) -> Path:
    """Write the report into the run's claimed folder."""
    staged = OutputFolder(folder.path, "next-report")
    assignment = assignment_record(run)
    remove(staged.staging)
    contents = chapters(run, assignment)
    figures = staged.staging / "figures"
    log.info("Drawing the figures")
    draw_figures(run, contents, figures)
    images = {
        chapter.name: base64.b64encode((figures / f"{chapter.name}.png").read_bytes()).decode()
        for chapter in contents
    }
    page = render(
        "report.html",
        name=run.path.name,
        summary=run.typed_summary,
        pointing=labels.pointing_line(run),
        rows=rows_line(run.typed_record.store.rows),
        notices=[Notice(caveat) for caveat in caveats(run)],
        headlines=headlines(run, assignment),
        chapters=contents,
        images=images,
        provenance=provenance(run),
    )
    write_text(staged.staging / "report.html", page)
    staged.publish()
    return folder.path / "report.html"
