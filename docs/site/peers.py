"""Draw our time and error beside the peers', from the benchmarks' stored figures."""

import runpy
from pathlib import Path

import matplotlib.pyplot as plt

DOCS = Path(__file__).resolve().parents[1]
# Each table holds one run: our row and then the peer's. The columns are those of its times and of its error.
PANELS = [
    ("colorado-botorch", "Colorado stations", "BoTorch", ["Fit and mean"], "Test RMSE, °C"),
    ("colorado-gpboost", "Colorado stations", "GPBoost", ["Fit and mean"], "Test RMSE, °C"),
    ("modis-gpboost", "MODIS image", "GPBoost", ["Time"], "RMSE"),
    ("lcbench", "LCBench curves", "BoTorch", ["Fit", "Mean and variance"], "Test RMSE"),
]

if __name__ == "__main__":
    plt.switch_backend("Agg")
    records = runpy.run_path(str(DOCS.parent / "benchmarks" / "results.py"))["records"]()
    tables = {name: rows for record in records for name, rows in record["tables"].items()}
    figure, panels = plt.subplots(2, len(PANELS), figsize=(11, 3.2), layout="constrained")
    for (top, bottom), (table, title, peer, times, error) in zip(panels.T, PANELS, strict=True):
        seconds = [sum(float(row[time].split()[0].replace(",", "")) for time in times) for row in tables[table]]
        errors = [float(row[error]) for row in tables[table]]
        for panel, values, label, form in ((top, seconds, "seconds", "{:,.0f}"), (bottom, errors, "RMSE", "{:.3f}")):
            panel.bar_label(panel.barh(["kron_gp", peer], values, color=["C0", "0.7"]), fmt=form, padding=3)
            panel.set(xlabel=label, xlim=(0, 1.35 * max(values)), ylim=(1.6, -0.6), xticks=[])
            panel.spines[["top", "right", "bottom"]].set_visible(False)
        top.set_title(title)
    figure.savefig(DOCS / "pictures" / "peers.png", dpi=90)
