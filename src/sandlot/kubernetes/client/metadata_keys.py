"""The labels and annotations on a cluster's objects. They are stored, so none may change."""

import hashlib
import re

from sandlot.kubernetes.client.objects import Object, labels_of, name_of
from sandlot.model.errors import SetupError

FORMAT_VERSION = 1

# Labels on every object. The caches see nothing that lacks the first.
MANAGED_BY = "app.kubernetes.io/managed-by"
FORMAT = "sandlot/format"
ROLE = "sandlot/role"
MANAGED_SELECTOR = {MANAGED_BY: "sandlot"}

# Labels on a sandbox's PVC, for kubectl to select by. A PVC has a record if it has the first.
ID = "sandlot/id"
NAME = "sandlot/name"
PRINCIPAL = "sandlot/principal"
ORG = "sandlot/org"
TIER = "sandlot/tier"
TEMPLATE = "sandlot/template"
STATE = "sandlot/state"  # as recorded

# Annotations on it. The deadlines are copies from the record, for people to read.
RECORD = "sandlot/record"
SEALED = "sandlot/sealed"
ACTIVE_AT = "sandlot/active-at"
SOFT_DEADLINE = "sandlot/soft-deadline"
HARD_DEADLINE = "sandlot/hard-deadline"

# Annotations on it while a change is under way
INTENT = "sandlot/intent"  # the record that a replica is about to write
REMOVED = "sandlot/removed"  # its record has gone, and it is to follow

# On a document: two labels, and two annotations
KIND = "sandlot/kind"
GROUP = "sandlot/group"
PARTS = "sandlot/parts"
BYTES = "sandlot/bytes"

# Annotations on a PVC or a document
OUTBOX = "sandlot/outbox"  # the events of its latest change
WRITER = "sandlot/writer"

# Annotations on the event log
FIRST_EVENT = "sandlot/first-event"
EVENT_FLOOR = "sandlot/event-floor"
CLAIMS_VERSION = "sandlot/claims-version"

# The annotation that lists an object's latest writes, by which a writer can tell whether its own was made.
WRITES = "sandlot/writes"

_LABEL_VALUE = re.compile(r"([A-Za-z0-9]([-\w.]{0,61}[A-Za-z0-9])?)?", re.ASCII)


def role_selector(role: str) -> dict[str, str]:
    """What selects the objects of a role, in any format."""
    return {**MANAGED_SELECTOR, ROLE: role}


def base_labels(role: str) -> dict[str, str]:
    """What every object starts with."""
    return {**role_selector(role), FORMAT: str(FORMAT_VERSION)}


def digest(*parts: str) -> str:
    """32 characters that stand for any texts in a name or a label."""
    joined = "".join(f"{len(part)}:{part}" for part in parts)
    return hashlib.sha256(joined.encode(errors="surrogatepass")).hexdigest()[:32]


def label_value(text: str) -> str:
    """The text itself where a label can hold it, and else the part that it can, with a digest."""
    if _LABEL_VALUE.fullmatch(text):
        return text
    readable = re.sub(r"[^A-Za-z0-9]+", "-", text)[:50].strip("-")
    return f"{readable}-{digest(text)[:12]}".lstrip("-")


def check_format(obj: Object) -> None:
    """Refuse an object that a newer Sandlot wrote."""
    version = labels_of(obj).get(FORMAT, "1")
    if not version.isdecimal() or int(version) > FORMAT_VERSION:
        raise SetupError(
            f"{name_of(obj)} is of format {version}, and this Sandlot knows up to {FORMAT_VERSION}. "
            "Run the newer Sandlot that wrote it."
        )
