"""The layout's rules: imports point one way, no files import each other in a circle, and models are not taken apart.

Each rule is a function of the package's sources, so that a fault can be planted in a copy to show that it is found.
"""

import ast
import functools
import graphlib
from pathlib import Path

import pytest

import gpyx
from gpyx.io.model import FAMILIES

LAYERS = [
    *["linalg", "quadrature", "data", "transforms", "spectra", "inducing", "warping", "distributions", "kernels"],
    *["likelihoods", "inference", "mlls", "observation", "training", "knots", "io", "summary", "models", "metrics"],
    *["plots", "sklearn", "botorch", "experiments"],
]
OUTSIDERS = ("summary", "metrics", "plots", "sklearn", "botorch", "experiments")
ROOT = Path(gpyx.__file__).parent
SOURCES = {path.relative_to(ROOT).as_posix(): path.read_text("utf-8") for path in sorted(ROOT.rglob("*.py"))}


@functools.cache
def nodes(source):
    return list(ast.walk(ast.parse(source)))


def package(file):
    return file.partition("/")[0].removesuffix(".py")


def imported_names(file, node):
    """The dotted names that an import statement in this file asks for, as lists."""
    if isinstance(node, ast.Import):
        return [alias.name.split(".") for alias in node.names]
    start = ["gpyx", *file.split("/")][: -node.level] if node.level else []
    return [[*start, *(node.module.split(".") if node.module else []), alias.name] for alias in node.names]


def file_of(parts, sources):
    """The innermost of the package's files that a dotted name leads to."""
    paths = ("/".join(parts[1:end]) for end in range(len(parts), 0, -1))
    return next(file for path in paths for file in (f"{path}.py", f"{path}/__init__.py".lstrip("/")) if file in sources)


def imports(sources):
    """The files that each file imports, anywhere: inside functions and under ``TYPE_CHECKING`` too."""
    return {
        file: {
            file_of(parts, sources)
            for node in nodes(source)
            if isinstance(node, ast.Import | ast.ImportFrom)
            for parts in imported_names(file, node)
            if parts[0] == "gpyx"
        }
        for file, source in sources.items()
    }


def circle(sources):
    """The files of one circle of imports, if there is any."""
    try:
        graphlib.TopologicalSorter(imports(sources)).prepare()
    except graphlib.CycleError as error:
        return set(error.args[1])
    return set()


def wrong_way(sources):
    """Imports from a later layer. The private modules at the top level come before all layers."""
    rank = {name: index for index, name in enumerate(LAYERS)} | dict.fromkeys(
        ["__init__", "__main__"], LAYERS.index("experiments")
    )
    pairs = ((file, target) for file, targets in imports(sources).items() for target in sorted(targets))
    return [(file, target) for file, target in pairs if rank.get(package(target), -1) > rank.get(package(file), -1)]


def between_families(sources):
    """Imports of a family's files from anywhere in ``models`` but that family and the package's own exports."""

    def home(file):
        return package(file.removeprefix("models/")) if package(file) == "models" else None

    families = {family.cls.__module__.split(".")[2] for family in FAMILIES.values() if family.cls is not gpyx.GP}
    pairs = ((file, target) for file, targets in imports(sources).items() for target in sorted(targets))
    return [
        (file, target)
        for file, target in pairs
        if home(target) in families and home(file) not in (None, "__init__", home(target))
    ]


def uses(sources, names, packages):
    """Where these packages use one of the names as an attribute of anything but ``self``, or spell it in a string."""
    found = []
    for file, source in sources.items():
        for node in nodes(source) if package(file) in packages else ():
            is_foreign = isinstance(node, ast.Attribute) and getattr(node.value, "id", None) != "self"
            name = node.attr if is_foreign else node.value if isinstance(node, ast.Constant) else None
            if isinstance(name, str) and name in names:
                found.append((file, name))
    return found


def observation_uses(sources):
    return uses(sources, {"_response"}, set(map(package, sources)) - {"models", "io"})


def dissections(sources):
    """Uses by outsiders of a private name that some families have, and ``Model`` has not."""
    private = {name for family in FAMILIES.values() for name in (*family.attributes, *dir(family.cls))} | {"_posterior"}
    shared = frozenset.intersection(*(family.attributes for family in FAMILIES.values())) | set(dir(gpyx.Model))
    return uses(sources, {name for name in private - shared if name.startswith("_")}, OUTSIDERS)


@pytest.mark.parametrize("rule", [circle, wrong_way, between_families, observation_uses, dissections])
def test_the_package_keeps_the_rule(rule):
    assert not rule(SOURCES)


def test_every_package_has_a_layer():
    assert {name for name in map(package, SOURCES) if not name.startswith("_")} == {*LAYERS, "exceptions"}


def planted(file, code):
    return {**SOURCES, file: f"{SOURCES[file]}\n{code}\n"}


@pytest.mark.parametrize(
    "code",
    [
        "from .gp import GP",
        "from . import gp",
        "import gpyx.models.gp",
        "from gpyx.models.gp import GP",
        "def later():\n    from .gp import GP",
        "if TYPE_CHECKING:\n    from ..models.gp import GP",
    ],
)
def test_a_planted_circle_is_found(code):
    assert circle(planted("models/evaluation.py", code)) == {"models/evaluation.py", "models/gp.py"}


def test_a_planted_circle_through_a_package_is_found():
    assert {"io/file.py", "__init__.py"} < circle(planted("io/file.py", "def f():\n    from .. import __version__"))


@pytest.mark.parametrize(
    ("rule", "file", "code", "found"),
    [
        (wrong_way, "data/units.py", "from ..kernels import FeatureSum", "kernels/__init__.py"),
        (wrong_way, "_checks.py", "import gpyx.linalg.chunks", "linalg/chunks.py"),
        (between_families, "models/inducing.py", "from .btg.basis import Basis", "models/btg/basis.py"),
        (between_families, "models/pilot.py", "from .networks import SSGP", "models/networks/__init__.py"),
        (observation_uses, "knots/search.py", "model._response.units(rows)", "_response"),
        (observation_uses, "plots/_view.py", "getattr(model, '_response')", "_response"),
        (dissections, "summary/lines.py", "view.model._placement.signs", "_placement"),
    ],
)
def test_any_other_planted_fault_is_found(rule, file, code, found):
    assert rule(planted(file, code)) == [(file, found)]
