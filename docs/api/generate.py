"""Write the API reference from the docstrings: ``python -m docs.api.generate``, in the root of the repository."""

import importlib
import re
import textwrap
from pathlib import Path

from .surface import Entry, call, surface

FOLDER = Path(__file__).parent
_NOTE = "<!-- Generated from the docstrings by `python -m docs.api.generate`. Edit those, not this page. -->"
_INTRODUCTION = """
These pages list every public name. Anything else in the package may change between releases, as may the constructors
that are not shown. Classes also have what they inherit from PyTorch, GPyTorch, scikit-learn or BoTorch.
Shapes use n for rows, d for inputs, m for features and k for columns of y, and `...` for batch dimensions.
The [manual](../README.md) explains how the parts go together."""
_RESULTS = "What methods and attributes give back. There is no need to import these types."
_FIRST = (
    *("Model", "GP", "SSGP", "MarginalizedNetwork", "NetworkMixture", "InducingGP", "SSWIM", "BTG", "TAG", "TAAG"),
    *("Prediction", "FeatureKernel", "SparseSpectrumKernel", "InducingFeatures", "Points", "Transform", "KnotSearch"),
)
_SPAN = re.compile(r":\w+:`~?([^`]+)`|``(.+?)``", re.DOTALL)
_SECTION = re.compile(r"^(Args|Attributes|Returns|Raises|Examples?):\n((?:(?: .*)?(?:\n|\Z))+)", re.MULTILINE)


def anchor(heading: str) -> str:
    """The fragment that repository pages give a heading."""
    return re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-")


def _file(module: str) -> str:
    return f"{module.removeprefix('gpyx.')}.md"


def _rank(entry: Entry) -> tuple[int, ...]:
    is_class = isinstance(entry.source, type)
    place = _FIRST.index(entry.name) if entry.name in _FIRST else len(_FIRST)
    return place, is_class and issubclass(entry.source, Exception), not is_class


class _Writer:
    """Renders each member once on a page, under the first class that has it. Later classes link there."""

    def __init__(self) -> None:
        self.pages = {module: sorted(entries, key=_rank) for module, entries in surface().items()}
        self.links = {module: _file(module) for module in self.pages}
        self.homes: dict[tuple[str, type, str, str], str] = {}
        for module, entries in self.pages.items():
            for entry in entries:
                url = f"{_file(module)}#{anchor(entry.name)}"
                self.links = {entry.name: url, f"{module}.{entry.name}": url} | self.links
                for member in entry.members:
                    home = self.homes.setdefault(self._key(module, member), entry.name)
                    heading = home if member.signature is None else f"{home}.{member.name}"
                    self.links[f"{entry.name}.{member.name}"] = f"{_file(module)}#{anchor(heading)}"

    @staticmethod
    def _key(module: str, member: Entry) -> tuple[str, type, str, str]:
        return module, member.source, member.name, "" if member.signature is None else call("", member.signature)

    def index(self) -> str:
        rows = [
            f"| [{self._title(module)}]({_file(module)}) | {', '.join(self._link(entry.name) for entry in entries)} |"
            for module, entries in self.pages.items()
        ]
        return _joined(_NOTE, "# API reference", _INTRODUCTION, "\n".join(["| Module | Names |", "|---|---|", *rows]))

    def page(self, module: str) -> str:
        doc = _RESULTS if module == "results" else importlib.import_module(module).__doc__
        names = " · ".join(self._link(entry.name) for entry in self.pages[module])
        parts = [self._entry(module, entry) for entry in self.pages[module]]
        return _joined(_NOTE, f"# The {self._title(module)} reference", self._doc(doc, ""), names, *parts)

    @staticmethod
    def _title(module: str) -> str:
        return module if module == "results" else f"`{module}`"

    def _entry(self, module: str, entry: Entry) -> str:
        parts = [f"## `{entry.name}`", self._call(f"{module}.{entry.name}", entry), self._doc(entry.doc, entry.name)]
        own = [member for member in entry.members if self.homes[self._key(module, member)] == entry.name]
        attributes = [member for member in own if member.signature is None]
        if attributes:
            rows = [
                f"| `{member.name}` | {self._cell(member.doc, entry.name)} |" for member in attributes if member.doc
            ]
            tabled = entry.doc.partition("Attributes:")[2]
            plain = ", ".join(f"`{m.name}`" for m in attributes if not m.doc and f"\n    {m.name}:" not in tabled)
            parts.append("\n".join(["| Attribute | Meaning |", "|---|---|", *rows]) if rows else "")
            parts.append(plain and f"{'Further attributes' if rows else 'Attributes'}: {plain}.")
        if shared := [self._link(member.name, entry.name) for member in entry.members if member not in own]:
            parts.append(f"It also has {', '.join(shared)}.")
        for member in own:
            if member.signature is not None:
                heading = f"### `{entry.name}.{member.name}`"
                parts += [
                    heading,
                    self._call(member.name, member),
                    self._doc(member.doc, entry.name),
                    self._returns(member),
                ]
        return _joined(*parts)

    def _returns(self, entry: Entry) -> str:
        links = [self._link(cls.__name__) for cls in entry.returns]
        return f"Result: {', '.join(links)}." if links else ""

    @staticmethod
    def _call(name: str, entry: Entry) -> str:
        return "" if entry.signature is None else f"```py\n{call(name, entry.signature, 100)}\n```"

    def _link(self, name: str, owner: str = "") -> str:
        url = self.links.get(f"{owner}.{name}") or self.links.get(name)
        return f"[`{name}`]({url})" if url else f"`{name}`"

    def _inline(self, text: str, owner: str) -> str:
        pieces = _SPAN.split(text)
        result = ""
        for plain, reference, code in zip(pieces[::3], [*pieces[1::3], None], [*pieces[2::3], None], strict=True):
            result += re.sub(r"([*<_\[$])", r"\\\1", plain)
            result += self._link(reference, owner) if reference else f"`{code}`" if code else ""
        return result

    def _cell(self, text: str, owner: str) -> str:
        return " ".join(self._inline(text, owner).split()).replace("|", r"\|")

    def _prose(self, text: str, owner: str) -> list[str]:
        blocks = [block.strip("\n") for block in text.split("\n\n")]
        return [block if block.startswith("    ") else self._inline(block, owner) for block in blocks]

    def _doc(self, doc: str, owner: str) -> str:
        pieces = _SECTION.split(doc)
        parts = self._prose(pieces[0], owner)
        for title, body, rest in zip(pieces[1::3], pieces[2::3], pieces[3::3], strict=True):
            body = textwrap.dedent(body).strip()
            if title.startswith("Example"):
                parts.append(f"```pycon\n{re.sub(r' +# doctest:.*', '', body)}\n```")
            elif title in ("Args", "Attributes"):
                items = [item.split(":", 1) for item in re.split(r"\n+(?=\S)", body)]
                rows = [f"| {_arguments(names)} | {self._cell(text, owner)} |" for names, text in items]
                parts.append(
                    "\n".join([f"| {'Argument' if title == 'Args' else 'Attribute'} | Meaning |", "|---|---|", *rows])
                )
            else:
                parts.append(f"{title}: {self._inline(body, owner)}")
            parts += self._prose(rest, owner)
        return _joined(*parts)


def _arguments(names: str) -> str:
    return "The others" if names.startswith("**") else ", ".join(f"`{name}`" for name in names.split(", "))


def _joined(*parts: str) -> str:
    return "\n\n".join(part.strip("\n") for part in parts if part.strip()) + "\n"


def pages() -> dict[str, str]:
    """The text of each page, by file name."""
    writer = _Writer()
    return {"README.md": writer.index(), **{_file(module): writer.page(module) for module in writer.pages}}


if __name__ == "__main__":
    written = pages()
    for path in FOLDER.glob("*.md"):
        if path.name not in written:
            path.unlink()
    for name, text in written.items():
        (FOLDER / name).write_text(text, encoding="utf-8", newline="\n")
