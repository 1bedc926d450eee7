"""How large and how deep a config may be. The parser would take minutes, or all memory, on one far beyond these."""

import re
from itertools import accumulate
from pathlib import Path

from .tables import ConfigError

MOST_BYTES = 2**20
MOST_LEVELS = 32

_TEXT_OR_COMMENT = re.compile(
    r'''"""(?:\\.|[^\\])*?(?:"""|\Z)|\'\'\'.*?(?:\'\'\'|\Z)|"(?:\\.|[^"\\\n])*"?|'[^'\n]*'?|#[^\n]*''', re.S
)


def check_size(raw: bytes, path: Path) -> None:
    """``raw`` need only be the file's first bytes, and one more than the limit."""
    if len(raw) > MOST_BYTES:
        raise ConfigError(
            f"{path} is larger than {MOST_BYTES // 2**20} MiB, the limit for a config. Is it a data file?"
        )


def check_depth(text: str, path: Path) -> None:
    """Count brackets within brackets, and the parts of a dotted key."""
    bare = _TEXT_OR_COMMENT.sub("", text)
    brackets = max(accumulate(1 if mark in "[{" else -1 for mark in re.findall(r"[][{}]", bare)), default=0)
    dots = max(piece.count(".") for piece in re.split(r"[][{}=,\n]", bare))
    if max(brackets, dots + 1) > MOST_LEVELS:
        raise ConfigError(f"{path} is nested more than {MOST_LEVELS} levels deep, the limit for a config.")
