"""Commands that the user can paste into their own shell."""

import os
import re
import shlex
from collections.abc import Iterable

IS_WINDOWS = os.name == "nt"


def joined(words: Iterable[str]) -> str:
    """Quote the words for cmd.exe on Windows, and elsewhere for a POSIX shell."""
    return " ".join(map(_for_cmd if IS_WINDOWS else _for_posix, words))


def _for_posix(word: str) -> str:
    """Control characters are escaped, since the terminal would act on them."""
    if word.isprintable():
        return shlex.quote(word)
    return "$'" + "".join(f"\\x{byte:02x}" for byte in word.encode(errors="surrogateescape")) + "'"


def _for_cmd(word: str) -> str:
    if re.fullmatch(r"[\w.:/\\+-]+", word):
        return word
    # cmd.exe expands %NAME% even between quotes, so each % stands outside them.
    # A backslash before a quote would escape it, and is doubled.
    parts = (re.sub(r'(\\+)(?="|$)', r"\1\1", part).replace('"', '""') for part in word.split("%"))
    return "^%".join(f'"{part}"' for part in parts)
