"""The examples in the README, the manual and the docstrings run, links resolve, and the reference is current."""

import doctest
import functools
import importlib
import pkgutil
import re
from pathlib import Path

import pytest

import gpyx
from docs.api import generate
from docs.api.surface import surface

ROOT = Path(__file__).resolve().parent.parent
EXAMPLE = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = [
    page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if EXAMPLE.search(page.read_text("utf-8"))
]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
@pytest.mark.usefixtures("two_folds")
def test_page(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "example"}
    for example in EXAMPLE.findall(page.read_text("utf-8")):
        exec(compile(example, str(page), "exec"), namespace)
    assert "gpyx" in namespace


@pytest.mark.usefixtures("two_folds")
def test_docstrings():
    """Each example runs as a user would paste it, without the names of its module."""
    modules = [importlib.import_module(module.name) for module in pkgutil.walk_packages(gpyx.__path__, "gpyx.")]
    results = [doctest.testmod(module, globs={}) for module in modules]
    assert sum(result.attempted for result in results) > 0
    assert sum(result.failed for result in results) == 0


@pytest.mark.parametrize("module", ["gpyx", "gpyx.kernels", "gpyx.likelihoods", "gpyx.transforms", "gpyx.inducing"])
def test_every_model_and_part_has_an_example_that_runs(module):
    parts = [entry for entry in surface()[module] if hasattr(entry.source, "state_dict")]
    examples = {entry.name: doctest.DocTestParser().get_examples(entry.doc) for entry in parts}
    assert examples
    assert [name for name, found in examples.items() if not found or any(each.options for each in found)] == []


def test_every_argument_of_a_public_class_or_function_is_explained():
    """A docstring with ``**options`` may leave those of another class to that one."""
    missing = []
    for entry in (entry for page in surface().values() for entry in page if "Args:" in entry.doc):
        headings = re.findall(r"^    ([*\w, ]+):", entry.doc, re.MULTILINE)
        explained = {name for heading in headings for name in heading.split(", ")}
        if not any(name.startswith("**") for name in explained):
            parameters = set(entry.signature.parameters) - {"self"}
            missing += [
                f"{entry.name}.{name}" for name in sorted(parameters - {name.lstrip("*") for name in explained})
            ]
    assert missing == []


def prose(page):
    return re.sub(r"^```.*?^```", "", page.read_text("utf-8"), flags=re.MULTILINE | re.DOTALL)


@functools.cache
def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {generate.anchor(re.sub(r"\]\(.*?\)", "", heading)) for heading in headings}


def links(page):
    """The file and the fragment of each relative link."""
    for link in re.findall(r"\]\(([^)\s:]+)\)", re.sub(r"`[^`\n]*`", "", prose(page))):
        path, _, fragment = link.partition("#")
        yield (page.parent / path).resolve() if path else page, fragment


def test_links_and_anchors_resolve():
    broken = [
        (page.name, target.name, fragment)
        for page in [ROOT / "README.md", *ROOT.glob("docs/**/*.md"), *ROOT.glob("notebooks/*.md")]
        for target, fragment in links(page)
        if not target.exists() or (fragment and fragment not in anchors(target))
    ]
    assert broken == []


def test_the_index_has_every_page():
    index = ROOT / "docs" / "README.md"
    assert set(ROOT.glob("docs/*.md")) - {target for target, _ in links(index)} == {index}


def test_the_api_reference_is_current():
    stored = {path.name: path.read_text("utf-8") for path in generate.FOLDER.glob("*.md")}
    assert stored == generate.pages(), "Run `python -m docs.api.generate`."
