"""Run the notebooks, and store their results and pictures in them."""

from pathlib import Path

import nbclient
import nbformat


def store(notebook, path):
    for cell in notebook.cells:
        if cell.cell_type == "code":  # progress bars and warnings name the machine's paths, and differ in every run
            cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
    nbformat.write(notebook, path)


if __name__ == "__main__":
    for path in sorted(Path(__file__).parents[2].glob("notebooks/*.ipynb")):
        store(nbclient.execute(nbformat.read(path, 4), record_timing=False), path)
