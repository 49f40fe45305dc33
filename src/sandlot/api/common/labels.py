"""Parses label filters in list requests."""

from urllib.parse import parse_qsl

from sandlot.model.errors import Invalid


def parse_metadata_filter(text: str) -> dict[str, str]:
    """Parse the `metadata` parameter, whose value is itself a query string."""
    try:
        return dict(parse_qsl(text, keep_blank_values=True, strict_parsing=True, max_num_fields=64))
    except ValueError:
        raise Invalid("metadata must be like a=1&b=2, with at most 64 pairs.", field="metadata") from None
