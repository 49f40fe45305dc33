"""Reads text files in UTF-8, UTF-16 or UTF-32, with any line endings."""

import codecs
import re
import unicodedata
from pathlib import Path

from sandlot.model.errors import SetupError

CURLY_QUOTES = "\u2018\u2019\u201a\u201c\u201d\u201e\u00ab\u00bb"

_BOMS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)
_MIXED_ENCODING_MESSAGE = (
    "the file mixes UTF-8 and UTF-16, as after >> in PowerShell. Retype this line, and save it as UTF-8."
)
# Matches single-byte ASCII text inside a UTF-16 file, where every other byte would be zero.
_ASCII_LINE = re.compile(rb"[\t\n\r -~]{4,}|.*[\t\n\r -~]{12}.*|.*[\r -~]\n", re.DOTALL)


def read_text(path: Path) -> str:
    """Return the text with LF line endings and no BOM. Raises SetupError for a legacy code page."""
    try:
        data = path.read_bytes()
    except OSError as error:
        raise SetupError(f"cannot read {path}: {error.strerror}") from None
    return decode(data, str(path))


def decode(data: bytes, name: str) -> str:
    """Decode bytes as `read_text` does. `name` identifies the file in error messages."""
    encoding = next((each for mark, each in _BOMS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in data[:2]:  # UTF-16 without a BOM; the first character is ASCII
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data[: error.start].decode(encoding).count("\n") + 1
        cause = _MIXED_ENCODING_MESSAGE if b"\0" in data else "this is not UTF-8. Save the file as UTF-8."
        raise SetupError(f"{name}, line {line}: {cause}") from None
    text = text.replace("\r\n", "\n").replace("\r", "\n").removesuffix("\x1a")  # the DOS end-of-file mark
    for number, each in enumerate(text.split("\n"), 1):
        if "\0" in each or (encoding != "utf-8" and _ASCII_LINE.fullmatch(each.encode(encoding))):
            raise SetupError(f"{name}, line {number}: {_MIXED_ENCODING_MESSAGE}")
    return re.sub("(?m)^\ufeff+", "", text)  # concatenated files each have a BOM


def lookalike_hint(line: str) -> str:
    """Return a hint if the line has a character that only looks like ASCII, or else an empty string."""
    for char in line:
        if char in CURLY_QUOTES:
            return f"The line has the curly quote {char}. Retype it as a straight one."
        if not char.isascii() and unicodedata.category(char) in ("Zs", "Cf", "Pd"):
            name = unicodedata.name(char, "character").lower()
            return f"The line has a {name} (U+{ord(char):04X}). Retype it in plain ASCII."
    return ""
