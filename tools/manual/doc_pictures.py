"""The pictures of the README and the guide: python tools/manual/doc_pictures.py [OUT]

OUT is the default run, after `platofp assign OUT --calibrated`. Without it, only the star and the signal are
drawn. The picture of a page needs Chromium.
"""

import argparse
import json
import os
import re
import subprocess
import tempfile
from pathlib import Path

from PIL import Image, ImageChops

import platofp_dask as platofp
from platofp_dask.report.figures import assignment as assignment_figures
from platofp_dask.report.figures import results as result_figures
from platofp_dask.report.figures import style

ROOT = Path(__file__).resolve().parents[2]
STARS = ROOT / "tests/data/stars.csv"
STAR = 5500000000000111973
SETTINGS = {"field.pointing": "SPF"}
ONLY_VERDICT_AND_WINDOW = """
    body { visibility: hidden }
    h1, h3 ~ .window { visibility: visible; position: fixed; top: 0; width: 95% }
    h1 { top: 30px; left: 47% }
"""


def draw_results(run: platofp.Run, folder: Path) -> None:
    assignment = json.loads((run.path / "assignment.json").read_text())
    with style.house_style():
        figures = {
            "paper": result_figures.efficiency(run),
            "assignment": assignment_figures.strategies(assignment),
        }
        for name, figure in figures.items():
            style.save(figure, [folder / f"{name}.png"], is_synthetic=run.summary["synthetic"])


def photograph_signal(folder: Path) -> None:
    """The verdict and the window on the page of the first signal in the guide's table."""
    (table,) = re.findall(r"(?s)cat > candidates.csv <<'END'\n(.*?)END", (ROOT / "docs/guide.md").read_text())
    (folder / "candidates.csv").write_text(table)
    run = platofp.run(STARS, out=folder / "mine", settings=SETTINGS, report=False)
    page = platofp.vet(run, folder / "candidates.csv", out=folder / "candidates").path / "pages/1.html"
    page.write_text(page.read_text().replace("</style>", f"{ONLY_VERDICT_AND_WINDOW}</style>"))
    flags = [
        "--headless",
        "--disable-background-networking",
        "--host-resolver-rules=MAP * ~NOTFOUND",
        "--hide-scrollbars",
        "--window-size=1000,600",
        f"--user-data-dir={folder / 'profile'}",
        f"--screenshot={folder / 'signal.png'}",
    ]
    flags += ["--no-sandbox"] * (os.geteuid() == 0)
    subprocess.run(["chromium", *flags, page.as_uri()], check=True, capture_output=True)


def save_cropped(path: Path) -> None:
    """Into docs/, with narrow margins."""
    picture = Image.open(path).convert("RGB")
    left, top, right, bottom = ImageChops.invert(picture).getbbox()
    box = max(left - 8, 0), max(top - 8, 0), min(right + 8, picture.width), min(bottom + 8, picture.height)
    picture.crop(box).save(ROOT / "docs" / path.name, optimize=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", nargs="?")
    out = parser.parse_args().out
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        if out:
            draw_results(platofp.open_run(out), folder)
        platofp.inspect_target(STARS, STAR, settings=SETTINGS, picture=folder / "star.png")
        photograph_signal(folder)
        for path in folder.glob("*.png"):
            save_cropped(path)


if __name__ == "__main__":
    main()
