"""MkDocs hooks that add the README, the notebooks and the like to the site."""

import re
from pathlib import Path

from mkdocs.plugins import event_priority
from mkdocs.structure.files import File

ROOT = Path(__file__).parents[2]
BESIDE = [
    "CHANGELOG.md",
    "CONTRIBUTING.md",
    "notebooks/*.ipynb",
    "examples/*.py",
    "kron_gp/datasets/colorado.md",
    "LICENSE",
]


@event_priority(100)  # before the plugin that converts notebooks looks for them
def on_files(files, config):
    files.append(File.generated(config, "index.md", abs_src_path=str(ROOT / "README.md")))
    for path in (path for pattern in BESIDE for path in ROOT.glob(pattern)):
        files.append(File(path.relative_to(ROOT).as_posix(), str(ROOT), config.site_dir, config.use_directory_urls))
    return files


def on_page_markdown(markdown, **_):
    """Links are written for the repository, while the site has docs/ and the root in one folder."""
    return re.sub(r"\]\((docs|\.\.)/", "](", markdown)
