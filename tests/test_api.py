"""The API page shows everything public, and each docstring on it is complete and true."""

import doctest
import inspect
import pkgutil
import re
from pathlib import Path

import pytest

import kron_gp as kg

PAGE = (Path(__file__).parents[1] / "docs" / "api.md").read_text()
ENTRIES = re.findall(r"^::: (\S+)(?:\n +options: \{members: \[(.*)\])?", PAGE, re.MULTILINE)
NAMES = [path for path, _ in ENTRIES] + [
    f"{path}.{name}" for path, names in ENTRIES for name in re.findall(r"\w+", names)
]
NOT_CONSTRUCTED = re.findall(r"^::: (\S+)\n.*merge_init_into_class: false", PAGE, re.MULTILINE)


def documented(path):
    owner, name = path.rsplit(".", 1)
    return getattr(pkgutil.resolve_name(owner), name)


def test_the_page_shows_everything_public():
    modules = (kg, kg.solvers, kg.operators, kg.kernels, kg.likelihoods, kg.plot, kg.datasets)
    public = [f"{m.__name__}.{name}" for m in modules for name in m.__all__ if not inspect.ismodule(getattr(m, name))]
    assert sorted(set(public) - set(NAMES)) == []


@pytest.mark.parametrize("path", NAMES)
def test_a_docstring_gives_each_argument_and_the_result(path):
    thing = documented(path)
    text = inspect.getdoc(thing)
    assert text
    if not callable(thing) or path in NOT_CONSTRUCTED or (inspect.isclass(thing) and issubclass(thing, Exception)):
        return
    signature = inspect.signature(thing)
    arguments = {name for name in signature.parameters if name != "self" and not name.startswith("_")}
    assert arguments <= set(re.findall(r"^ +\**(\w+):", text, re.MULTILINE))
    if not inspect.isclass(thing) and signature.return_annotation not in (None, "None"):
        assert re.search(r"^(Returns|Yields):", text, re.MULTILINE)


@pytest.mark.parametrize("path", [path for path in NAMES if ">>>" in (documented(path).__doc__ or "")])
def test_an_example_runs(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(documented(path)), {}, path, None, None)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted and not failed
