"""Redraw the manual's pictures: run the code of each page that shows one, and save the last figure that it drew.

Name pages, such as `events`, to redraw only those.
"""

import contextlib
import re
import sys
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt

DOCS = Path(__file__).resolve().parents[1]
DOTS_PER_INCH = 80

if __name__ == "__main__":
    plt.switch_backend("Agg")
    for page in sorted(DOCS.glob("*.md")):
        text = page.read_text()
        if f"(pictures/{page.stem}.png)" in text and page.stem in (sys.argv[1:] or [page.stem]):
            names = {}
            with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
                for block in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
                    exec(compile(block, page.name, "exec"), names)
            plt.savefig(DOCS / "pictures" / f"{page.stem}.png", dpi=DOTS_PER_INCH, bbox_inches="tight")
            plt.close("all")
