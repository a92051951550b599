"""The code in the README, the manual, the notebooks and the examples runs."""

import json
import re
import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import kron_gp as kg

ROOT = Path(__file__).parents[1]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").glob("*.md"))]
LONG = [ROOT / "docs" / "models.md", ROOT / "docs" / "station-records.md", *sorted(ROOT.glob("notebooks/*.ipynb"))]


def code(path):
    if path.suffix == ".md":
        return re.findall(r"```python\n(.*?)```", path.read_text(), re.DOTALL)
    return ["".join(cell["source"]) for cell in json.loads(path.read_text())["cells"] if cell["cell_type"] == "code"]


@pytest.mark.filterwarnings("ignore:FigureCanvasAgg")
@pytest.mark.parametrize(
    "path",
    [path for path in PAGES if code(path) and path not in LONG]
    + [pytest.param(path, marks=pytest.mark.long) for path in LONG],
    ids=lambda path: path.name,
)
def test_code_runs(path, tmp_path, monkeypatch, request):
    if "from botorch" in path.read_text():
        request.getfixturevalue("botorch")
    monkeypatch.chdir(tmp_path)
    plt.close("all")
    names = {}
    for block in code(path):
        exec(compile(block, path.name, "exec"), names)
    assert names["kg"] is kg
    assert path.suffix == ".md" or plt.get_fignums()


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\(([^)#:]+)(?:#[\w-]+)?\)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"


def test_the_mathematics_names_code_that_exists():
    cited = re.findall(r"`(\w+)` in `([\w/]+\.py)`", (ROOT / "docs" / "mathematics.md").read_text())
    assert len(cited) > 20
    for name, path in cited:
        assert re.search(rf"(def|class) {name}\b", (ROOT / "kron_gp" / path).read_text()), f"{name} in {path}"


def test_the_tables_are_those_of_the_stored_results():
    results = runpy.run_path(str(ROOT / "benchmarks" / "results.py"))
    pages = "".join(page.read_text() for page in results["PAGES"])
    assert results["filled"](pages) == pages, "run benchmarks/results.py"
    shown = [found[2] for found in results["BLOCK"].finditer(pages)]
    assert sorted(shown) == sorted({"gpu"} | {name for record in results["records"]() for name in record["tables"]})


def test_the_training_script(monkeypatch, capsys):
    monkeypatch.setattr("sys.argv", ["train_gpu.py", "--side", "10", "--steps", "8"])
    runpy.run_path(str(ROOT / "examples" / "train_gpu.py"))
    assert float(capsys.readouterr().out.split()[-1]) < 0.25
