"""The event log's ConfigMaps: a head that receives new events, and an immutable copy of each full head."""

from dataclasses import dataclass, field

from sandlot.kubernetes.client import metadata_keys
from sandlot.kubernetes.client.objects import Object, annotations_of, uid_of

HEAD_NAME = "sandlot-events"
HEAD_ROLE = "events-head"
FULL_ROLE = "events"

_DATA_KEY = "events.jsonl"
# Replicas must agree on when the head is full, so these two are part of the format.
_FULL_LINES = 64
_FULL_BYTES = 24 << 10


def segment_name(first: int) -> str:
    return f"{HEAD_NAME}-{first:012}"


@dataclass(slots=True)
class Segment:
    first: int  # the id of its first line; the others follow without a gap
    lines: list[str] = field(default_factory=list)
    # Only for the head:
    floor: int = 0  # the events up to this id count as dropped
    claims_version: int = 0  # no acknowledged PVC write has a later version

    @classmethod
    def from_object(cls, obj: Object) -> "Segment":
        metadata_keys.check_format(obj)
        annotations = annotations_of(obj)
        # A head that was copied to another cluster has another uid, and its version is meaningless there.
        uid, _, version = annotations.get(metadata_keys.CLAIMS_VERSION, "").partition(" ")
        return cls(
            int(annotations[metadata_keys.FIRST_EVENT]),
            obj.get("data", {}).get(_DATA_KEY, "").splitlines(),
            int(annotations.get(metadata_keys.EVENT_FLOOR, 0)),
            int(version) if uid == uid_of(obj) else 0,
        )

    @property
    def last(self) -> int:
        return self.first + len(self.lines) - 1

    @property
    def is_full(self) -> bool:
        return len(self.lines) >= _FULL_LINES or sum(map(len, self.lines)) >= _FULL_BYTES

    def roll_over(self) -> None:
        self.first, self.lines = self.last + 1, []

    def to_full_object(self) -> Object:
        return self._to_object(segment_name(self.first), FULL_ROLE) | {"immutable": True}

    def to_head_object(self, old: Object | None = None) -> Object:
        head = self._to_object(HEAD_NAME, HEAD_ROLE)
        annotations = head["metadata"]["annotations"] | {metadata_keys.EVENT_FLOOR: str(self.floor)}
        if old:
            version = {metadata_keys.CLAIMS_VERSION: f"{uid_of(old)} {self.claims_version}"}
            head["metadata"], annotations = dict(old["metadata"]), annotations_of(old) | annotations | version
        head["metadata"]["annotations"] = annotations
        return head

    def _to_object(self, name: str, role: str) -> Object:
        annotations = {metadata_keys.FIRST_EVENT: str(self.first)}
        return {
            "metadata": {"name": name, "labels": metadata_keys.base_labels(role), "annotations": annotations},
            "data": {_DATA_KEY: "".join(f"{line}\n" for line in self.lines)},
        }
