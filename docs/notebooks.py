"""Run the notebooks, and store their outputs: `python docs/notebooks.py [NAME ...]`."""

from __future__ import annotations

import argparse
import base64
import hashlib
import io
import os
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from PIL import Image

TUTORIALS = Path(__file__).parents[1] / "tutorials"
# A plot has few colours, and a palette makes its file a third of the size.
COLOURS = 64


def smaller(picture: str) -> str:
    """Return a PNG in base64 with a palette."""
    with Image.open(io.BytesIO(base64.b64decode(picture))) as image:
        small = image.convert("RGB").quantize(COLOURS, Image.Quantize.MAXCOVERAGE)
    small.save(file := io.BytesIO(), "PNG", optimize=True)
    return base64.b64encode(file.getvalue()).decode()


def refresh(path: Path) -> None:
    """Run a notebook in an empty folder, and keep what it shows."""
    notebook = nbformat.read(path, 4)
    with tempfile.TemporaryDirectory() as folder:
        resources = {"metadata": {"path": folder}}
        NotebookClient(
            notebook, record_timing=False, coalesce_streams=True, resources=resources
        ).execute()
    cells = [cell for cell in notebook.cells if cell.cell_type == "code"]
    for cell in cells:
        # Standard error has the progress, and warnings with the paths of this installation.
        cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
        for data in (output.get("data", {}) for output in cell.outputs):
            if "image/png" in data:
                data["image/png"] = smaller(data["image/png"])
            if "<table>" in data.get("text/html", ""):
                del data["text/plain"]
    # A test compares this with the code, and so notices outputs that are out of date.
    code = "".join(cell.source for cell in cells)
    notebook.metadata = {
        "kernelspec": notebook.metadata.kernelspec,
        "language_info": {"name": "python"},
        "code_sha256": hashlib.sha256(code.encode()).hexdigest(),
    }
    nbformat.write(notebook, path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help="the start of a file's name (all)")
    names = tuple(parser.parse_args().names) or ""
    os.environ["TQDM_DISABLE"] = "1"
    if not (paths := [p for p in sorted(TUTORIALS.glob("*.ipynb")) if p.name.startswith(names)]):
        parser.error(f"no notebook in {TUTORIALS} starts so.")
    for path in paths:
        refresh(path)
        print(f"{path.name}: {path.stat().st_size / 1000:.0f} kB", flush=True)


if __name__ == "__main__":
    main()
