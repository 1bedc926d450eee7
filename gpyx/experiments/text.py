"""Text as editors and operating systems save it: encodings, line ends, and the two spellings of an accent."""

import codecs
import re
import tomllib
import unicodedata
from contextlib import suppress
from pathlib import Path
from typing import Any

from .limits import MOST_BYTES, check_depth, check_size
from .tables import ConfigError

_SHOWN = 200
"""Characters of a faulty line."""
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # before UTF-16, whose mark it begins with
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_ADVICE = {
    r"^\s*```": "Remove the code fence.",
    "[“”‘’„]": "Use straight quotes.",
    r"[^\S \t]|[\u200b\ufeff]": "Remove the no-break or invisible space.",
    r"=\s*(True|TRUE|False|FALSE)\b": "Write true and false in lower case.",
    r"=\s*(None|null)\b": "For the default, leave the key out.",
    r"=\s*-?\d+,\d+\s*(#|$)": "Write numbers with a decimal point, and no commas.",
    r"=\s*-?\.\d": "Write a digit before the decimal point.",
    r'=\s*"[^"]*\\': "Write paths with / or in single quotes.",
    r"=\s*(?!true\b|false\b)[^\W\d]": "Put text in quotes.",
}


def composed(text: str) -> str:
    """``text`` with each accent joined to its letter. macOS stores them apart."""
    return unicodedata.normalize("NFC", text)


def existing_spelling(path: Path) -> Path:
    """``path``, or the file in its folder whose name differs only in how the accents are stored."""
    with suppress(OSError):
        if not path.exists():
            return next((other for other in path.parent.iterdir() if composed(other.name) == composed(path.name)), path)
    return path


def read_toml(path: Path) -> dict[str, Any]:
    """The table in a TOML file. A fault is reported with its line, and with the usual cure if there is one."""
    try:
        with existing_spelling(path).open("rb") as file:
            raw = file.read(MOST_BYTES + 1)
    except OSError as error:
        raise ConfigError(f"Cannot read the config {path}: {error.strerror}.") from None
    check_size(raw, path)
    text = composed(re.sub(r"\r\n?", "\n", _decode(raw, path)))
    check_depth(text, path)
    try:
        return tomllib.loads(text)
    except ValueError as error:
        message = f"{path} is not valid TOML: {error}."
        if place := re.search(r"at line (\d+)", str(error)):
            line = text.split("\n")[int(place[1]) - 1][:_SHOWN]
            advice = next((advice for pattern, advice in _ADVICE.items() if re.search(pattern, line)), "")
            message += f" The line is {line!r}. {advice}"
        raise ConfigError(message.strip()) from None


def _decode(raw: bytes, path: Path) -> str:
    # TOML begins with an ASCII character and holds no zero, so a zero byte there shows UTF-16 without a mark.
    unmarked = "utf-16-be" if raw[:1] == b"\0" else "utf-16-le" if raw[1:2] == b"\0" else "utf-8-sig"
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), unmarked)
    try:
        return raw.decode(encoding)
    except UnicodeDecodeError as error:
        line = error.object[: error.start].decode(error.encoding, "replace").count("\n") + 1
        raise ConfigError(f"Line {line} of {path} is not UTF-8 or UTF-16 text. Save the file as UTF-8.") from None
