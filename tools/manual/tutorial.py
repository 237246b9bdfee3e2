"""The tutorial's notebook and pictures, from its page: python tools/manual/tutorial.py"""

import contextlib
import json
import re
import shutil
import tempfile
from pathlib import Path

DOCS = Path(__file__).resolve().parents[2] / "docs"
CODE = re.compile(r"(?ms)^```python\n(.*?)\n```$")
# A notebook shows its own figures and output.
PICTURE_OR_OUTPUT = re.compile(r"(?ms)^!\[[^\n]*|^```text\n.*?^```$")


def notebook(page):
    """The text of an .ipynb file, with a cell for each block of code and for the prose between them."""
    cells = []
    for number, part in enumerate(CODE.split(page)):
        if number % 2:
            cell = {"cell_type": "code", "execution_count": None, "outputs": []}
            source = part
        else:
            cell = {"cell_type": "markdown"}
            source = PICTURE_OR_OUTPUT.sub("", part).strip()
        cells.append(cell | {"id": f"cell-{number}", "metadata": {}, "source": source.splitlines(True)})
    kernel = {"display_name": "Python 3", "language": "python", "name": "python3"}
    content = {"cells": cells, "metadata": {"kernelspec": kernel}, "nbformat": 4, "nbformat_minor": 5}
    return json.dumps(content, indent=1, sort_keys=True) + "\n"


def draw_pictures(page):
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        exec("\n".join(CODE.findall(page)), {})
        for picture in Path().glob("tutorial-*.png"):
            shutil.copy(picture, DOCS)


if __name__ == "__main__":
    page = (DOCS / "tutorial.md").read_text()
    (DOCS / "tutorial.ipynb").write_text(notebook(page))
    draw_pictures(page)
