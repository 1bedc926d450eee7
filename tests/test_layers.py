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
    *["linalg", "quadrature", "data", "encoding", "transforms", "spectra", "inducing", "warping", "distributions"],
    *["kernels", "priors", "likelihoods", "inference", "mlls", "observation", "training", "knots", "io", "summary"],
    *["models", "metrics", "auto", "plots", "sklearn", "botorch", "testing", "experiments"],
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
    """The dotted names, as lists, that a statement or a call of ``import_module`` in this file asks for."""

    def absolute(level, *parts):
        return [*(["gpyx", *file.split("/")][:-level] if level else []), *filter(None, parts)]

    if isinstance(node, ast.Import):  # without "as" it binds the top package too
        names = [alias.name.split(".") for alias in node.names]
        return names + [name[:1] for name, alias in zip(names, node.names, strict=True) if not alias.asname]
    if isinstance(node, ast.ImportFrom):
        return [absolute(node.level, *(node.module or "").split("."), alias.name) for alias in node.names]
    if isinstance(node, ast.Call) and ast.unparse(node.func).endswith("import_module"):
        name = getattr(node.args[0], "value", "")
        return [absolute(len(name) - len(name.lstrip(".")), *name.split("."))] if name else []
    return []


@functools.cache
def own_names(file, source):
    """The names within gpyx that a file asks for."""
    return [parts for node in nodes(source) for parts in imported_names(file, node) if parts[0] == "gpyx"]


def files_run(file, parts, sources):
    """The innermost file that a dotted name leads to, and each ``__init__`` on the way that has not yet begun."""
    paths = ["/".join(parts[1:end]) for end in range(1, len(parts) + 1)]
    candidates = (each for path in paths for each in (f"{path}/__init__.py".lstrip("/"), f"{path}.py"))
    *outer, innermost = (each for each in candidates if each in sources)
    return [innermost, *(each for each in outer if not file.startswith(each.removesuffix("__init__.py")))]


def imports(sources):
    """The files that each file imports, anywhere: inside functions and under ``TYPE_CHECKING`` too."""
    return {
        file: {target for parts in own_names(file, source) for target in files_run(file, parts, sources)}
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
        "import gpyx.models.gp as gp",
        "import_module('.gp', __package__)",
        "from gpyx.models.gp import GP",
        "def later():\n    from .gp import GP",
        "if TYPE_CHECKING:\n    from ..models.gp import GP",
    ],
)
def test_a_planted_circle_is_found(code):
    assert circle(planted("models/evaluation.py", code)) == {"models/evaluation.py", "models/gp.py"}


@pytest.mark.parametrize("code", ["def f():\n    from .. import __version__", "import gpyx.linalg"])
def test_a_planted_circle_through_the_top_package_is_found(code):
    assert {"io/file.py", "__init__.py"} < circle(planted("io/file.py", code))


def test_a_planted_circle_through_a_package_on_the_way_is_found():
    shared = {"models/shared/__init__.py": "from ..gp import GP", "models/shared/leaf.py": ""}
    sources = planted("models/evaluation.py", "from .shared.leaf import X") | shared
    assert circle(sources) == {"models/evaluation.py", "models/shared/__init__.py", "models/gp.py"}


@pytest.mark.parametrize(
    ("rule", "file", "code", "found"),
    [
        (wrong_way, "data/units.py", "from ..kernels import FeatureSum", "kernels/__init__.py"),
        (wrong_way, "_checks.py", "from .spectra import squared_norms", "spectra.py"),
        (between_families, "models/inducing.py", "from .btg import BTG", "models/btg/__init__.py"),
        (between_families, "models/pilot.py", "from .networks import SSGP", "models/networks/__init__.py"),
        (observation_uses, "knots/search.py", "model._response.units(rows)", "_response"),
        (observation_uses, "plots/_view.py", "getattr(model, '_response')", "_response"),
        (dissections, "summary/lines.py", "view.model._placement.signs", "_placement"),
    ],
)
def test_any_other_planted_fault_is_found(rule, file, code, found):
    assert rule(planted(file, code)) == [(file, found)]
