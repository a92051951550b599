"""The command for a machine with a GPU, at its quick sizes and on the CPU."""

import json
import runpy
from pathlib import Path

import pytest

BENCHMARKS = Path(__file__).parents[1] / "benchmarks"


def test_every_job_gets_its_row_though_one_fails(botorch, tmp_path, monkeypatch, capsys):
    monkeypatch.syspath_prepend(BENCHMARKS)
    monkeypatch.setattr("common.OUTPUT", tmp_path)
    monkeypatch.setattr("sys.argv", ["gpu.py", "--quick", "--device", "cpu"])
    monkeypatch.setattr("gpu_jobs.fit_image", lambda *_: 1 / 0)
    with pytest.raises(SystemExit, match="^WRONG: image[^;]*ZeroDivisionError[^;]*; image[^;]*$"):
        runpy.run_path(str(BENCHMARKS / "gpu.py"), run_name="__main__")
    stored = json.loads((tmp_path / "gpu.json").read_text())
    rows = {name: record["tables"]["gpu"][0] for name, record in stored.items() if name != "tests"}
    assert rows.pop("image")["Time"] == "failed" and list(rows) == ["colorado", "counts", "batch", "loop"]
    assert all("Torch" in row["Peer"] and "nats" in row["Difference from the CPU"] for row in rows.values())
    assert capsys.readouterr().out.count("| Job |") == 5 and "botorch" in stored["loop"]["versions"]
