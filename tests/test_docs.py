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

ROOT = Path(__file__).resolve().parent.parent
EXAMPLE = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = [
    page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if EXAMPLE.search(page.read_text("utf-8"))
]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "example"}
    for example in EXAMPLE.findall(page.read_text("utf-8")):
        exec(compile(example, str(page), "exec"), namespace)
    assert "gpyx" in namespace


def test_docstrings():
    results = [doctest.testmod(importlib.import_module(m.name)) for m in pkgutil.walk_packages(gpyx.__path__, "gpyx.")]
    assert sum(result.attempted for result in results) > 0
    assert sum(result.failed for result in results) == 0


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
