"""The label and annotation keys on Kubernetes objects. They are stored, so they must not change."""

import hashlib
import re

from sandlot.kubernetes.client.objects import Object, labels_of, name_of
from sandlot.model.errors import SetupError

FORMAT_VERSION = 1

# Labels on every object. The caches see only objects that have the first.
MANAGED_BY = "app.kubernetes.io/managed-by"
FORMAT = "sandlot/format"
ROLE = "sandlot/role"
MANAGED_SELECTOR = {MANAGED_BY: "sandlot"}

# Labels on a sandbox's PVC, for kubectl selectors. A PVC has a record if it has the first.
ID = "sandlot/id"
NAME = "sandlot/name"
PRINCIPAL = "sandlot/principal"
ORG = "sandlot/org"
TIER = "sandlot/tier"
TEMPLATE = "sandlot/template"
STATE = "sandlot/state"  # as recorded

# Annotations on a sandbox's PVC. The deadlines are copied from the record, for people to read.
RECORD = "sandlot/record"
SEALED = "sandlot/sealed"
ACTIVE_AT = "sandlot/active-at"
SOFT_DEADLINE = "sandlot/soft-deadline"
HARD_DEADLINE = "sandlot/hard-deadline"

# Annotations on a PVC while a change is in progress
INTENT = "sandlot/intent"  # the record that a replica is about to write
REMOVED = "sandlot/removed"  # the record is removed, and the PVC is to be deleted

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

# Lists the ids of an object's latest writes, so that a writer can tell whether its write was applied.
WRITES = "sandlot/writes"

_LABEL_VALUE = re.compile(r"([A-Za-z0-9]([-\w.]{0,61}[A-Za-z0-9])?)?", re.ASCII)


def role_selector(role: str) -> dict[str, str]:
    """Return the labels that select a role's objects, in any format version."""
    return {**MANAGED_SELECTOR, ROLE: role}


def base_labels(role: str) -> dict[str, str]:
    """Return the labels for a new object."""
    return {**role_selector(role), FORMAT: str(FORMAT_VERSION)}


def digest(*parts: str) -> str:
    """Hash arbitrary strings to 32 characters that are valid in a name or a label."""
    joined = "".join(f"{len(part)}:{part}" for part in parts)
    return hashlib.sha256(joined.encode(errors="surrogatepass")).hexdigest()[:32]


def label_value(text: str) -> str:
    """Return the text if it is a valid label value, and otherwise a readable prefix with a hash."""
    if _LABEL_VALUE.fullmatch(text):
        return text
    readable = re.sub(r"[^A-Za-z0-9]+", "-", text)[:50].strip("-")
    return f"{readable}-{digest(text)[:12]}".lstrip("-")


def check_format(obj: Object) -> None:
    """Raise if a newer Sandlot wrote the object."""
    version = labels_of(obj).get(FORMAT, "1")
    if not version.isdecimal() or int(version) > FORMAT_VERSION:
        raise SetupError(
            f"{name_of(obj)} has format {version}, but this Sandlot supports up to {FORMAT_VERSION}. "
            "Run the newer Sandlot that wrote it."
        )
