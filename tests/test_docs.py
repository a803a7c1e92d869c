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


def entry_of(name, reference):
    """The code in a name's own table row or section, and in that whose options it takes."""
    row = re.search(rf"^\|[^|\n]*`{name}\(.*", reference, re.M)
    section = re.search(rf"^## `{name}`\n(.*?)(?=^#|^`Solution` is)", reference, re.M | re.S)
    text = (section or row or [""])[0]
    words = set(re.findall(r"\w+", " ".join(re.findall(r"`([^`]+)`", text))))
    for other in re.findall(r"takes the options of `(\w+)`", text):
        words |= entry_of(other, reference)
    return words


def undocumented(reference):
    for function in public_functions():
        prefix = "xarray." if function.__module__ == "aim_jax.xarray" else ""
        wanted = {function.__name__, *inspect.signature(function).parameters} - {"unknown"}
        for word in sorted(wanted - entry_of(prefix + function.__name__, reference)):
            yield f"{prefix}{function.__name__}: {word}"


def test_the_reference_covers_every_public_name_and_argument():
    reference = (ROOT / "docs" / "api.md").read_text()
    assert list(undocumented(reference)) == []
    for name in (*aim_jax.__all__, *aim_jax.inertia.__all__):
        assert re.search(rf"`(aim_jax\.)?{name}[`(]", reference), name
    # An x elsewhere on the page does not stand in for this one.
    spoiled = reference.replace("fit(model, result, x, y", "fit(model, result, y")
    assert list(undocumented(spoiled)) == ["fit: x"]


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.M)
    return {re.sub(r"[^\w -]", "", x).lower().replace(" ", "-") for x in headings}


@pytest.mark.parametrize("page", [*PAGES, ROOT / "CHANGELOG.md"], ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / name if name else page
        assert target.exists() and (not anchor or anchor in anchors(target)), (name, anchor)
