"""MkDocs hooks that add the README, the notebooks and the reference to the site."""

import re
from pathlib import Path

from mkdocs.plugins import event_priority
from mkdocs.structure.files import File

ROOT = Path(__file__).parents[2]
BESIDE = ["notebooks/*.ipynb", "examples/*.py", "kron_gp/datasets/colorado.md", "LICENSE"]
MODULES = ["", ".solvers", ".operators", ".kernels", ".likelihoods", ".plot", ".datasets"]


def reference():
    """The docstrings of what api.md names, since nothing else is public."""
    quoted = " ".join(re.findall(r"`(.*?)`", (ROOT / "docs" / "api.md").read_text()))
    public = "|".join(sorted(set(re.findall(r"[A-Za-z]\w*", quoted))))
    objects = [*(f"kron_gp{module}" for module in MODULES), "kron_gp.models.totals.Total"]
    options = f"    options: {{filters: ['^({public})$'], inherited_members: true}}"
    return "\n\n".join(["# Docstrings", *(f"::: {name}\n{options}" for name in objects)])


@event_priority(100)  # before the plugin that converts notebooks looks for them
def on_files(files, config):
    files.append(File.generated(config, "index.md", abs_src_path=str(ROOT / "README.md")))
    for path in (path for pattern in BESIDE for path in ROOT.glob(pattern)):
        files.append(File(path.relative_to(ROOT).as_posix(), str(ROOT), config.site_dir, config.use_directory_urls))
    files.append(File.generated(config, "reference.md", content=reference()))
    return files


def on_page_markdown(markdown, **_):
    """Links are written for the repository, while the site has docs/ and the root in one folder."""
    return re.sub(r"\]\((docs|\.\.)/", "](", markdown)
