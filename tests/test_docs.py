"""Every example in the README, the docs and the docstrings."""

import doctest
import importlib
import inspect
import pkgutil
import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import aim_jax
from tests.helpers import import_nnx

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
pytestmark = pytest.mark.usefixtures("x64_off")


def examples(page):
    blocks = re.findall(r"```python\n(.*?)```", page.read_text(), re.S)
    return [block for block in blocks if not block.startswith("# hosts.py")]  # see test_devices


@pytest.mark.mostly_slow
@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda page: page.name)
def test_page(page, tmp_path, monkeypatch):
    """A page's examples share their names, and check themselves with assertions."""
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    for block in examples(page):
        if "import nnx" in block:
            import_nnx()
        exec(compile(block, page.name, "exec"), names)


def public_functions():
    for module in (aim_jax, aim_jax.inertia, aim_jax.problems, aim_jax.plot, aim_jax.xarray):
        yield from filter(inspect.isfunction, (getattr(module, name) for name in module.__all__))


def docstring_examples():
    modules = pkgutil.walk_packages(aim_jax.__path__, "aim_jax.")
    found = (doctest.DocTestFinder().find(importlib.import_module(x.name)) for x in modules)
    return [test for tests in found for test in tests if test.examples]


@pytest.mark.parametrize("example", docstring_examples(), ids=lambda example: example.name)
def test_docstring(example):
    example.globs = {}  # a reader has none of the module's own names
    try:
        assert doctest.DocTestRunner().run(example).failed == 0
    finally:
        plt.close("all")


@pytest.mark.parametrize("function", list(public_functions()), ids=lambda x: x.__name__)
def test_a_public_docstring_has_every_argument_and_an_example(function):
    heads = re.findall(r"^    ([\w, ]+):", inspect.getdoc(function), re.M)
    assert set(", ".join(heads).split(", ")) >= set(inspect.signature(function).parameters)
    assert ">>> " in function.__doc__


def test_the_reference_covers_every_public_name_and_argument():
    reference = (ROOT / "docs" / "api.md").read_text()
    for module in (aim_jax, aim_jax.inertia, aim_jax.problems, aim_jax.plot, aim_jax.xarray):
        for name in module.__all__:
            member = getattr(module, name)
            arguments = inspect.signature(member).parameters if inspect.isfunction(member) else ()
            for word in {name, *arguments} - {"unknown"}:
                assert re.search(rf"\b{word}\b", reference), (name, word)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []
