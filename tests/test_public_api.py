"""The public names and signatures are promised. After a deliberate change: ``python -m tests.test_public_api``."""

import inspect
from pathlib import Path

import gpyx
from docs.api.surface import listing, surface

LISTING = Path(__file__).with_name("public_api.txt")


def test_names_and_signatures_are_the_promised_ones():
    promised, present = set(LISTING.read_text("utf-8").splitlines()), set(listing().splitlines())
    assert sorted(promised - present) == [], "Code that uses these may break."
    assert sorted(present - promised) == [], "These would be promised from now on. Make them private, or list them."


def test_classes_functions_and_methods_have_docstrings():
    entries = [entry for page in surface().values() for entry in page]
    missing = [entry.name for entry in entries if not entry.doc]
    missing += [
        f"{e.name}.{member.name}" for e in entries for member in e.members if member.signature and not member.doc
    ]
    assert missing == []


def test_models_take_their_options_by_keyword_and_show_them_all():
    models = [entry for entry in surface()["gpyx"] if hasattr(entry.source, "log_evidence") and entry.name != "Model"]
    assert len(models) == len(gpyx.models.__all__)
    for entry in models:
        parameters = inspect.signature(entry.source).parameters
        assert {name for name, p in parameters.items() if p.kind is not p.KEYWORD_ONLY} <= {"x", "y", "kernel"}
        assert {"dtype", "device", "seed"} <= set(parameters)
        if entry.source is not gpyx.LeastSquaresClassifier:  # whose method settles these
            assert {"transform", "mean", "likelihood", "standardize"} <= set(parameters)


if __name__ == "__main__":
    LISTING.write_text(listing(), encoding="utf-8", newline="\n")
