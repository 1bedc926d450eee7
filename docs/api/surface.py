"""What gpyx promises: its exported names, their own members, and the types that those return."""

import ast
import importlib
import inspect
import itertools
import re
import textwrap
import typing
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cache, cached_property
from types import ModuleType
from typing import Any

import gpyx
from gpyx.distributions import Mixture, Normal, Prediction, Transformed
from gpyx.inference.base import Approximation
from gpyx.likelihoods.base import PointwiseLikelihood
from gpyx.likelihoods.pointwise import Pointwise
from gpyx.training import History

ADAPTERS = ("plots", "sklearn", "botorch", "testing")
"""Public modules that ``import gpyx`` does not load."""
_PROTOCOLS = (Pointwise, PointwiseLikelihood, Approximation)
"""How likelihoods and approximations talk to each other. What these define is internal on every subclass."""
_HOOKS = ("_make_kernel", "_initialize", "_optimize")
"""The private methods of ``GP`` that are there for subclasses to override."""
_BUILT_BY_HAND = (Mixture, Normal, Transformed)
"""The constructors of the other predictions take internal types, as does the argument ``random`` of these."""


@dataclass
class Entry:
    """A class, a function, or a member of a class."""

    name: str
    doc: str
    signature: inspect.Signature | None = None
    """``None`` for an attribute, and for a class that only gpyx builds."""
    members: list["Entry"] = field(default_factory=list)
    source: Any = None
    """The class or function itself. For a member, the class that documents it."""
    returns: list[type] = field(default_factory=list)
    """gpyx's classes in its return annotation, or among its values if it is a dictionary."""


def public_modules() -> list[ModuleType]:
    exported = [getattr(gpyx, name) for name in gpyx.__all__]
    adapters = [
        importlib.import_module(f"gpyx.{name}") for name in ADAPTERS if importlib.util.find_spec(f"gpyx.{name}")
    ]
    return list(dict.fromkeys([gpyx, *filter(inspect.ismodule, exported), *adapters]))


@cache
def surface() -> dict[str, list[Entry]]:
    """The entries of each public module, and under ``"results"`` the types that are returned and not exported."""
    pages = {}
    for module in public_modules():
        values = {name: getattr(module, name) for name in module.__all__}
        pages[module.__name__] = [_entry(name, value) for name, value in values.items() if not inspect.ismodule(value)]
    entries = list(itertools.chain(*pages.values()))
    entries.append(_entry("History", History, built=False))
    start = len(entries) - 1
    for entry in entries:  # which grows
        for cls in (cls for part in (entry, *entry.members) for cls in part.returns):
            if all(cls is not known.source for known in entries):
                entries.append(_entry(cls.__name__, cls, built=False))
    return {**pages, "results": sorted(entries[start:], key=lambda entry: entry.name)}


def call(name: str, signature: inspect.Signature, width: int | None = None) -> str:
    """A signature without annotations, whose spelling varies with Python's version. It is wrapped at ``width``."""
    parameters = [p.replace(annotation=p.empty) for p in signature.parameters.values() if p.name != "self"]
    text = name + str(signature.replace(parameters=parameters, return_annotation=signature.empty))
    if width is None:
        return text
    return textwrap.fill(text, width, subsequent_indent="    ", break_long_words=False, break_on_hyphens=False)


def _is_ours(value: Any) -> bool:
    return isinstance(value, type) and value.__module__.startswith("gpyx.")


def _entry(name: str, value: Any, *, built: bool = True) -> Entry:
    doc = inspect.cleandoc(value.__doc__ or "")
    if not isinstance(value, type):
        return Entry(name, doc, inspect.signature(value), source=value, returns=_returned(value))
    return Entry(name, doc, _constructor(value) if built else None, list(_members(value)), value, _returned(value))


def _constructor(cls: type) -> inspect.Signature | None:
    """How users build a class, if they do."""
    if (
        cls is gpyx.Model
        or issubclass(cls, tuple | Exception)
        or (issubclass(cls, Prediction) and cls not in _BUILT_BY_HAND)
    ):
        return None
    parameters = list(inspect.signature(cls.__init__).parameters.values())
    if not _is_ours(next(base for base in cls.__mro__ if "__init__" in vars(base))):
        parameters = [p for p in parameters if p.kind is p.POSITIONAL_OR_KEYWORD]
    return inspect.Signature([p for p in parameters if not (cls in _BUILT_BY_HAND and p.name == "random")])


def _members(cls: type) -> Iterator[Entry]:
    ours = [base for base in cls.__mro__ if _is_ours(base)]
    hidden = {name for base in ours if base in _PROTOCOLS for name in vars(base)}
    theirs = {name for base in cls.__mro__ if not _is_ours(base) for name in vars(base)}
    for name in dict.fromkeys(name for base in ours for name in _declared(base)):
        owner = next((base for base in ours if _declared(base).get(name)), None)
        is_private = name.startswith(("_", "raw_")) and not (cls is gpyx.GP and name in _HOOKS)
        if is_private or name in hidden or (owner is None and name in theirs):
            continue  # an override without a docstring keeps the contract of PyTorch or GPyTorch
        is_method = inspect.isroutine(getattr(cls, name, None)) and callable(getattr(cls, name))
        signature = inspect.signature(getattr(cls, name)) if is_method else None
        doc = "" if owner is None else _declared(owner)[name]
        yield Entry(
            name, doc, signature, source=owner or cls, returns=_returned(inspect.getattr_static(cls, name, None))
        )


@cache
def _declared(cls: type) -> dict[str, str]:
    """The methods and attributes in the body of a class, and those that its methods set, each with its docstring."""
    body = ast.parse(textwrap.dedent(inspect.getsource(cls))).body[0]
    found = {
        node.attr: ""
        for node in ast.walk(body)
        if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store) and ast.unparse(node.value) == "self"
    }
    for node, after in itertools.pairwise([*body.body, None]):
        if isinstance(node, ast.FunctionDef):
            found[node.name] = ast.get_docstring(node) or found.get(node.name, "")
        elif isinstance(node, ast.Assign | ast.AnnAssign):
            name = ast.unparse(node.target if isinstance(node, ast.AnnAssign) else node.targets[0])
            if isinstance(after, ast.Expr) and isinstance(after.value, ast.Constant):
                found[name] = inspect.cleandoc(after.value.value)
            else:
                found[name] = getattr(vars(cls).get(name), "__dict__", {}).get("__doc__") or ""
    return found


def _returned(value: Any) -> list[type]:
    function = (
        value.fget if isinstance(value, property) else value.func if isinstance(value, cached_property) else value
    )
    if inspect.isfunction(function):
        annotations = [function.__annotations__.get("return")]
    else:
        annotations = [base for base in getattr(value, "__orig_bases__", ()) if typing.get_origin(base) is dict]
    for annotation in annotations:  # which grows
        annotations += typing.get_args(annotation)
    return list(filter(_is_ours, annotations))


def listing() -> str:
    """One line for each public name, with its signature."""
    lines = []
    for module, entries in surface().items():
        for entry in entries:
            name = entry.name if module == "results" else f"{module}.{entry.name}"
            for full, part in [(name, entry), *((f"{name}.{member.name}", member) for member in entry.members)]:
                lines.append(full if part.signature is None else call(full, part.signature))
    return re.sub(r" at 0x\w+", "", "\n".join(sorted(lines))) + "\n"
