"""Dockerfile-style variable expansion in build steps."""

import re
from collections.abc import Mapping

from sandlot.model.errors import Invalid

_TOKEN = re.compile(
    r"\\(.)|\$([A-Za-z_]\w*)|\$\{([A-Za-z_]\w*)(\}|:?[-+])|(\$\{)|([^\\$}]+|.)", re.ASCII | re.DOTALL
)
_MAX_DEPTH = 8
_MAX_LENGTH = 128 * 1024


def expand(text: str, variables: Mapping[str, str]) -> str:
    """Expand `$A`, `${A}`, `${A:-default}` and `${A:+other}`. The colon is optional in the last two."""
    pieces, length = _TOKEN.finditer(text), 0
    invalid = Invalid(
        f"{text[:80]!r} has a substitution that is not supported. Use $A, ${{A}}, ${{A:-b}} or ${{A:+b}}.",
        field="steps",
    )

    def read(depth: int) -> str:
        nonlocal length
        parts: list[str] = []
        for piece in pieces:
            escaped, bare, name, operator, unknown, plain = piece.groups()
            if unknown or depth > _MAX_DEPTH:
                raise invalid
            if depth and plain == "}":
                return "".join(parts)
            value = escaped or plain or variables.get(bare or name, "")
            if operator and operator != "}":
                word, is_set = read(depth + 1), bool(value) if ":" in operator else name in variables
                value = (word if is_set else "") if "+" in operator else (value if is_set else word)
            if (length := length + len(value)) > _MAX_LENGTH:
                raise Invalid(f"{text[:80]!r} grows past 128 KiB.", field="steps")
            parts.append(value)
        if depth:
            raise invalid
        return "".join(parts)

    return read(0)


def expand_all(values: Mapping[str, str], variables: Mapping[str, str]) -> dict[str, str]:
    """Expand all values under one shared size limit, so that many short values cannot each grow to it."""
    expanded, length = {}, 0
    for name, text in values.items():
        expanded[name] = expand(text, variables)
        if (length := length + len(expanded[name])) > _MAX_LENGTH:
            raise Invalid("the variables grow past 128 KiB in all.", field="steps")
    return expanded


def escape(text: str) -> str:
    """Escape `text` so that `expand` returns it unchanged."""
    return text.replace("\\", "\\\\").replace("$", "\\$").replace("}", "\\}")
