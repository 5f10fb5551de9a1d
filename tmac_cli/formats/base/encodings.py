"""Which encoding a text file has."""

import codecs

# UTF-32's marks come first, since one of them begins as UTF-16's does.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}


def encoding_of(content: bytes) -> tuple[str, bytes]:
    """The Unicode encoding that the first bytes suggest, and the byte-order mark, if any."""
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return encoding, mark
    even, odd = (content[first:4096:2] for first in (0, 1))
    for encoding, high, low in (("utf-16-le", odd, even), ("utf-16-be", even, odd)):
        if 2 * high.count(0) > len(high) and 20 * low.count(0) < len(low):
            return encoding, b""
    return "utf-8", b""
