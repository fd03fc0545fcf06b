"""Executes the notebooks, or those named. With --save, stores their new output."""

import sys
from pathlib import Path

import nbformat
from nbclient import NotebookClient

names = [argument for argument in sys.argv[1:] if argument != "--save"]
for path in map(Path, names) if names else sorted(Path(__file__).parent.glob("*.ipynb")):
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, timeout=1800, record_timing=False).execute(cwd=path.parent)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    # A stray warning is a fault in the notebook, and would store this machine's paths in it.
    if noise := [output.text for output in outputs if output.get("name") == "stderr"]:
        raise SystemExit(f"{path.name} wrote to stderr:\n{''.join(noise)}")
    if "--save" in sys.argv:
        nbformat.write(notebook, path)
    print(f"{path.name}: ok")
