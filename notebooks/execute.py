"""Runs the notebooks and saves their outputs in them, so that they can be read as they are.

`make notebooks` runs all of them. `NOTEBOOKS=notebooks/papers.ipynb` runs only that one.
"""

import os
import sys
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient

HERE = Path(__file__).resolve().parent
DATA = Path(os.environ.get("SPARKRATE_DATA", HERE / "../../shared/data")).resolve()


def execute(path: Path) -> None:
    notebook = nbformat.read(path, as_version=4)
    with tempfile.TemporaryDirectory() as folder:
        client = NotebookClient(notebook, record_timing=False, coalesce_streams=True)
        client.extra_arguments = ["--matplotlib=inline"]
        client.execute(cwd=folder, env=os.environ | {"SPARKRATE_DATA": str(DATA)})
    for cell in notebook.cells:
        for output in cell.get("outputs", []):
            if "image/png" in output.get("data", {}):
                output.data.pop("text/html", None)  # the same chart as SVG, which viewers strip
    notebook.metadata.language_info = {"name": "python"}
    nbformat.write(notebook, path)


if __name__ == "__main__":
    for path in map(Path, sys.argv[1:] or sorted(HERE.glob("*.ipynb"))):
        print(f"Running {path.name}")
        execute(path)
