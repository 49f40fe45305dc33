"""Rules for the names and tags of templates."""

import re
from uuid import UUID

from sandlot.model.builds import DEFAULT_TAG, Template
from sandlot.model.errors import Invalid, NotFound, suggest

_NAME = re.compile(r"[a-z0-9][a-z0-9_-]{0,62}")
_WORD = re.compile(r"\w[\w.-]{0,127}", re.ASCII)


def check_identifier(field: str, value: str) -> None:
    if not _WORD.fullmatch(value):
        raise Invalid(
            f"{field} must be 1 to 128 letters, digits, dots, hyphens and underscores.", field=field
        )


def check_name(name: str) -> None:
    if not _NAME.fullmatch(name) or name == "base" or re.fullmatch("[0-9a-f]{32}", name.replace("-", "")):
        raise Invalid(
            "name must be 1 to 63 lowercase letters, digits, hyphens and underscores, and not base or an id.",
            field="name",
        )


def split_target(target: str) -> tuple[str, str]:
    ref, colon, tag = target.partition(":")
    return ref, tag if colon else DEFAULT_TAG


def resolve_tag(template: Template, tag: str) -> UUID:
    """Return the id of the build that has this tag. The id of any tagged build is also accepted as a tag."""
    if tag not in template.tags:
        if by_id := next((id for id in template.tags.values() if str(id) == tag), None):
            return by_id
        advice = (
            suggest(tag[:128], template.tags)
            if template.tags
            else "Wait for its build, or see why it failed."
        )
        raise NotFound(
            f"{template.name} has no ready build tagged {tag[:128]!r}. {advice}", code="tag_not_found"
        )
    return template.tags[tag]
