"""The figures of the last full run of each part, and the tables in docs/benchmarks.md that are made from them.

Run this file to write those tables.
"""

import datetime
import json
import os
import platform
import re
import subprocess
from pathlib import Path

FOLDER = Path(__file__).resolve().parent / "results"
PAGE = FOLDER.parents[1] / "docs" / "benchmarks.md"
BLOCK = re.compile(r"(<!-- table: (\S+) -->\n).*?(<!-- end -->)", re.DOTALL)


def commit():
    """The last commit that changed the package, with a plus if the package has changed since."""

    def git(*arguments):
        command = ["git", *arguments, "--", "kron_gp"]
        return subprocess.run(command, cwd=FOLDER.parents[1], capture_output=True, text=True).stdout.strip()

    return (git("log", "-1", "--format=%h") or "unknown") + "+" * bool(git("status", "--porcelain"))


def processor(threads):
    """Virtual machines of one name can differ fourfold in speed, so the family is given too."""
    described = Path("/proc/cpuinfo")
    named = described.exists() and re.search(
        r"cpu family\s*: (\d+).*?model name\s*: (.*?)\n", described.read_text(), re.S
    )
    name = f"{named[2]} (family {named[1]})" if named else platform.processor()
    return f"{name}, {threads} of {os.cpu_count()} cores"


def store(script, order, part, record):
    """Replace one part's record, and keep the parts in `order`."""
    path = FOLDER / f"{script}.json"
    parts = json.loads(path.read_text()) if path.exists() else {}
    parts[part] = {"date": str(datetime.date.today())} | record
    FOLDER.mkdir(exist_ok=True)
    path.write_text(
        json.dumps({name: parts[name] for name in order if name in parts}, indent=1, ensure_ascii=False) + "\n"
    )


def table(name):
    records = [
        record
        for path in sorted(FOLDER.glob("*.json"))
        for record in json.loads(path.read_text()).values()
        if name in record["tables"]
    ]
    if not records:
        raise ValueError(f"No file in {FOLDER} has a table called {name}.")
    rows = [row for record in records for row in record["tables"][name]]
    columns = list(dict.fromkeys(column for row in rows for column in row))
    lines = [columns, ["---"] * len(columns), *([row.get(column, "") for column in columns] for row in rows)]
    runs = "; ".join(dict.fromkeys(f"commit {record['commit']}, {record['hardware']}" for record in records))
    return "".join(f"| {' | '.join(line)} |\n" for line in lines) + f"\n*Measured at {runs}.*\n"


def filled(page):
    return BLOCK.sub(lambda found: f"{found[1]}\n{table(found[2])}\n{found[3]}", page)


if __name__ == "__main__":
    PAGE.write_text(filled(PAGE.read_text()))
