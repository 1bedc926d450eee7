"""Every notebook runs at a reduced size, and is stored with clean outputs from a full run."""

import json
import re
from pathlib import Path

import matplotlib
import pytest
from matplotlib import pyplot

import gpyx.plots

FOLDER = Path(__file__).parent.parent / "notebooks"
NOTEBOOKS = sorted(FOLDER.glob("*.ipynb"))
REDUCED = {
    "max_iter": 3,
    "max_knots": 7,
    "num_exact_rows": 50,
    "num_few_rows": 60,
    "num_frequencies": 16,
    "num_repeats": 1,
    "num_rows": 200,
    "num_runs": 24,
    "num_steps": 3,
    "num_test_rows": 50,
}
"""These replace the values that the cell with the tag ``parameters`` sets."""

each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def cells(path, kind):
    return [cell for cell in json.loads(path.read_text("utf-8"))["cells"] if cell["cell_type"] == kind]


def text(some_cells):
    return "\n".join("".join(cell["source"]) for cell in some_cells)


def pictures(path):
    return sum("image/png" in out.get("data", {}) for cell in cells(path, "code") for out in cell["outputs"])


@each_notebook
@pytest.mark.usefixtures("shortest_starts")
def test_it_runs_at_a_reduced_size(path, tmp_path, monkeypatch):
    shown = []

    def show():
        shown.extend(pyplot.get_fignums())
        pyplot.close("all")

    matplotlib.use("agg")
    pyplot.close("all")
    monkeypatch.setattr(pyplot, "show", show)
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "notebook"}
    for number, cell in enumerate(cells(path, "code"), 1):
        before = set(namespace)
        exec(compile(text([cell]), f"{path.name}, code cell {number}", "exec"), namespace)
        if "parameters" in cell["metadata"].get("tags", []):
            namespace.update({name: REDUCED[name] for name in set(namespace) - before})
    assert len(shown) == pictures(path) > 0


@each_notebook
def test_it_is_stored_as_run_from_top_to_bottom(path):
    code = cells(path, "code")
    assert [cell["execution_count"] for cell in code] == list(range(1, len(code) + 1))
    assert sum(cell["metadata"] == {"tags": ["parameters"]} for cell in code) == 1
    assert not any(out.get("name") == "stderr" or "traceback" in out for cell in code for out in cell["outputs"])
    assert path.stat().st_size < 300_000
    assert all((FOLDER / link).exists() for link in re.findall(r"\]\(([^)#]+)", text(cells(path, "markdown"))))


def test_all_are_listed_and_show_every_plot():
    listed = re.findall(r"\]\((\w+\.ipynb)\)", (FOLDER / "README.md").read_text("utf-8"))
    assert listed == [path.name for path in NOTEBOOKS] and len(listed) == 9
    code = "".join(text(cells(path, "code")) for path in NOTEBOOKS)
    assert set(re.findall(r"\bplots\.(\w+)\(", code)) == set(gpyx.plots.__all__)
