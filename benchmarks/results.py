"""The figures of the last full run of each part, and the tables in the docs that are made from them.

A record says when, at which commit and on what it was measured. It stays true of that run, whatever the code becomes.
Run this file to write the tables.
"""

import datetime
import json
import os
import platform
import re
import shutil
import subprocess
from pathlib import Path

FOLDER = Path(__file__).resolve().parent / "results"
PAGES = [FOLDER.parents[1] / "docs" / name for name in ("benchmarks.md", "experiments.md")]
BLOCK = re.compile(r"(<!-- table: (\S+) -->\n).*?(<!-- end -->)", re.DOTALL)


def commit():
    """The last commit that changed the package, with a plus if the package has changed since."""

    def git(*arguments):
        command = ["git", *arguments, "--", "kron_gp"]
        return subprocess.run(command, cwd=FOLDER.parents[1], capture_output=True, text=True).stdout.strip()

    if not shutil.which("git"):
        return "unknown"
    return (git("log", "-1", "--format=%h") or "unknown") + "+" * bool(git("status", "--porcelain"))


def processor(threads):
    """Virtual machines of one name can differ fourfold in speed, so the family is given too."""
    described = Path("/proc/cpuinfo")
    named = described.exists() and re.search(
        r"cpu family\s*: (\d+).*?model name\s*: (.*?)\n", described.read_text(), re.S
    )
    name = f"{named[2]} (family {named[1]})" if named else platform.processor()
    return f"{name}, {threads} of {os.cpu_count()} cores"


def read(path):
    return json.loads(path.read_text()) if path.exists() else {}


def store(path, order, part, record):
    """Replace one part's record, and keep the parts in `order`."""
    parts = read(path) | {part: {"date": str(datetime.date.today())} | record}
    path.parent.mkdir(exist_ok=True)
    path.write_text(
        json.dumps({name: parts[name] for name in order if name in parts}, indent=1, ensure_ascii=False) + "\n"
    )


def records():
    return [record for path in sorted(FOLDER.glob("*.json")) for record in read(path).values()]


def markdown(rows):
    columns = list(dict.fromkeys(column for row in rows for column in row))
    lines = [columns, ["---"] * len(columns), *([row.get(column, "") for column in columns] for row in rows)]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def described(record):
    versions = ", ".join(" ".join(pair) for pair in record["versions"].items())
    return f"{record['date']}, commit {record['commit']}, {record['hardware']}, {versions}"


def table(name):
    runs = [record for record in records() if name in record["tables"]]
    if not runs:
        return "*Not measured.*\n"
    rows = [row for record in runs for row in record["tables"][name]]
    return f"{markdown(rows)}\n*{'; '.join(dict.fromkeys(map(described, runs)))}.*\n"


def filled(page):
    return BLOCK.sub(lambda found: f"{found[1]}\n{table(found[2])}\n{found[3]}", page)


if __name__ == "__main__":
    for page in PAGES:
        page.write_text(filled(page.read_text()))
