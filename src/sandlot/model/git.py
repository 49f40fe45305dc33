"""Validation of Git URLs and ref names."""

import re

from sandlot.model import validation
from sandlot.model.errors import Invalid

_HOST = r"(?:[A-Za-z0-9][\w.-]*|\[[0-9A-Fa-f:]+\])"
_USER = r"(?:\w[\w.-]*@)"
HTTP_URL = re.compile(rf"(https?://{_HOST}(?::\d+)?)(?:/[^\s?#]*)?", re.ASCII)
SSH_URL = re.compile(rf"ssh://{_USER}?{_HOST}(?::\d+)?/\S+|{_USER}{_HOST}:[^\s:-]\S*", re.ASCII)
_ANONYMOUS_URL = re.compile(rf"git://{_HOST}(?::\d+)?/\S+|(?:file://)?/.+", re.ASCII)
_BAD_REF = re.compile(r"^[-+/.]|[ ~^:?*\[\\]|\.\.|@\{|//|/\.|\.lock(?:/|$)|[/.]$|^@?$")


def check_url(field: str, url: str) -> None:
    """Validate a Git URL. The error never includes the URL, which may hold a password."""
    validation.check_text(field, url, 2048)
    if re.match(r"https?://[^/]*@|ssh://[^/@]*:[^/]*@", url):
        raise Invalid(f"{field} must hold no user name or password. Put them in a credential.", field=field)
    if not any(pattern.fullmatch(url) for pattern in (HTTP_URL, SSH_URL, _ANONYMOUS_URL)):
        raise Invalid(
            f"{field} must be an https, http, ssh or git URL, user@host:path, or an absolute path.",
            field=field,
        )


def check_ref(field: str, name: str) -> None:
    """Validate a branch or tag name."""
    validation.check_text(field, name, 255)
    if _BAD_REF.search(name):
        raise Invalid(f"{field} must be the name of a branch or a tag, such as release/2.1.", field=field)
