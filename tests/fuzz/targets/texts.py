"""Fuzz targets for user-written text and for archives."""

import fnmatch
import io
import json
import math
import os
import tarfile
import tempfile
from contextlib import suppress
from ipaddress import ip_address
from pathlib import Path
from uuid import UUID

from sandlot.api.common.bodies import MAX_JSON_DEPTH, parse_json
from sandlot.api.native import formats as native
from sandlot.api.vendors.e2b import formats as e2b
from sandlot.api.vendors.sandboxd import formats as sandboxd
from sandlot.api.vendors.seacloud import formats as seacloud
from sandlot.backends.local.images import tarballs
from sandlot.core.images.recipes import check_recipe
from sandlot.model import dockerfile, validation, variables
from sandlot.model.errors import Invalid
from sandlot.model.images import ImageReference
from sandlot.model.network import Rule, normalize_hostname
from sandlot.sdk.dockerignore import DockerIgnore
from sandlot.sdk.errors import InvalidRequest
from sandlot.settings import units
from sandlot.settings.schema import Settings
from tests.fuzz.target import target
from tests.fuzz.targets.frames import JSON

# Letters and digits that lower(), upper(), int() or a regular expression may take for ASCII ones
LOOKALIKES = [*"\u212a\u017f\u0130\u0131\u0663\u00b2\uff11\u00a0\u2028\x1c\n\0"]
ID = UUID("019dc976-2b28-7c55-8778-bf7d5ae6c58d")
SETTINGS = Settings()


def text(data):
    return data.decode(errors="ignore")


@target(
    "*.example.com:443",
    "192.0.2.0/24",
    "[2001:db8::1]:22-23",
    "::ffff:1.2.3.4/120",
    "*:8000-8099",
    words=[*".:-/*[]%", "0x", "65536", "0", *LOOKALIKES],
)
def policy_rules(data):
    try:
        rule = Rule.parse(text(data))
    except ValueError as error:
        assert "is not a rule" in str(error) and len(str(error)) < 1200
        return
    assert rule.text.isprintable() and " " not in rule.text
    assert rule.ports[0] >= 1 and rule.ports[-1] <= 65535 and not (rule.name and rule.network)
    if rule.name:
        name = rule.name.removeprefix(".")
        assert normalize_hostname(name) == name and rule.matches(f"a.{name}", None) != rule.matches(
            name, None
        )
        assert not rule.matches(f"{name}.other", None) and not rule.matches(None, ip_address("192.0.2.1"))
    elif rule.network:
        assert rule.matches(None, rule.network[0]) and not rule.matches("example.com", None)
    else:
        assert rule.text.strip("[").startswith(("*", "0.0.0.0/0"))


@target(*(api.format_id(ID) for api in (native, e2b, seacloud, sandboxd)), ID.hex, words=["-", *LOOKALIKES])
def ids(data):
    """An id is plain ASCII, survives a round trip, and can never also be a sandbox's name."""
    given = text(data)
    for api in native, e2b, seacloud, sandboxd:
        read = api.parse_id if api is sandboxd else api.parse_ref
        if isinstance(id := read(given), UUID):
            assert given.isascii() and given.isprintable() and read(api.format_id(id)) == id
            if api is native:
                with suppress(Invalid):
                    validation.check_name(given)
                    raise AssertionError("it is a name too")


@target("python:3.12", f"[::1]:5000/a/b_c--d:v1@sha256:{'0' * 64}", words=[*"/.:@-_", *LOOKALIKES])
def image_names(data):
    with suppress(Invalid):
        reference = ImageReference.parse(text(data))
        assert str(reference).isascii() and not str(reference).startswith("-")
        assert len(str(reference)) > 500 or ImageReference.parse(str(reference)) == reference


@target(
    "# syntax=a\nARG V=1\nFROM python:${V:-3} AS b\nARG V\nENV A=\"x $V\" B='y' \\\n  C=${A:+z}\nUSER $A\n"
    'COPY --chown=a:b --chmod=755 a* "b c" /d/\nWORKDIR /w\nSHELL ["sh", "-c"]\nRUN a && b\nCMD ["x"]\n',
    'FROM base\nENV A b c\nCOPY ["a", "b"]\nENTRYPOINT a\nLABEL a=b\n',
    words=[*"\"'\\$}=# \r", "${", ":-", "\\\n", "--", "<<A", "[]", '[""]', r"\ud800", "\nARG ", *LOOKALIKES],
)
def dockerfiles(data):
    try:
        recipe = dockerfile.parse_dockerfile(text(data), {}, "files")
        check_recipe(recipe, SETTINGS)
        for step in recipe.steps:
            for word in step.user, step.path, *step.sources, *step.env.values():
                variables.expand(word, {"A": "a"})
    except Invalid as error:
        assert len(error.message.encode()) < 2000
    with suppress(Invalid):  # too long
        assert variables.expand(variables.escape(text(data)), {}) == text(data)


@target(
    "*.lo?\n!a/**/[b-d].log\n/build/\n# c\n", "[^a]\\*x", "**", words=[*"*?[]^-\\/!.&", "**/", "--", "\n"]
)
def dockerignore(data):
    lines = text(data)
    with suppress(InvalidRequest):
        ignore = DockerIgnore(lines)
        for name in "a.log", "a/b/c.log", "a" * 60, "x\n/y":
            ignore.excludes(name)
            if lines and set(lines) <= set("alog*?") and "**" not in lines:  # where the two must agree
                assert ignore.excludes(name) == fnmatch.fnmatchcase(name.partition("/")[0], lines)


@target("1h30m", "2.5 GiB", "1500m", ".5", words=[*".-+e_ ", "9" * 60, "ms", "inf", "nan", *LOOKALIKES])
def amounts(data):
    for read in units.parse_seconds, units.parse_mebibytes, units.parse_cpus:
        try:
            assert 0 <= read(text(data)) < math.inf
        except ValueError as error:
            assert "write one like" in str(error)


@target('{"a": [1, -2.5e3, "x\\\\\\"[", {"b": null}], "é": true}', words=[*JSON, "[" * 16, "]" * 16, "\\"])
def json_bodies(data):
    def depth(value):
        inner = list(value.values()) if isinstance(value, dict) else value
        return 1 + max(map(depth, inner), default=0) if isinstance(inner, list) else 0

    with suppress(Invalid):
        value = parse_json(data)
        assert value == json.loads(data) and depth(value) <= MAX_JSON_DEPTH


def _archive(format):
    with io.BytesIO() as file:
        with tarfile.open(fileobj=file, mode="w", format=format) as archive:
            for name, type, link in ("é" * 60, tarfile.REGTYPE, ""), ("b", tarfile.LNKTYPE, "é" * 60):
                member = tarfile.TarInfo(name)
                member.type, member.linkname = type, link
                archive.addfile(member)
        return file.getvalue().rstrip(b"\0").replace(b"\0" * 64, b"\1")


@target(
    _archive(tarfile.PAX_FORMAT),
    _archive(tarfile.GNU_FORMAT),
    words=[*"xgLKS125=\n", b"\xff" * 8, b"\x80", "11 size=-1\n", "13 mtime=nan\n", "20 GNU.sparse.map=1\n"],
)
def archives(data):
    """Runs of zeros are compressed and checksums repaired, so that mutations reach the header fields."""
    tar = bytearray(data[:2000].replace(b"\1", b"\0" * 64) + bytes(2048))
    for at in range(0, len(tar) - 512, 512):
        if tar[at + 257 : at + 262] == b"ustar":
            tar[at + 148 : at + 156] = b" " * 8
            tar[at + 148 : at + 155] = b"%06o\0" % sum(tar[at : at + 512])
    with tempfile.NamedTemporaryFile() as file, suppress(Invalid):
        os.write(file.fileno(), tar)
        tarballs.validate_and_hash(Path(file.name))
        tarballs.fingerprint(Path(file.name), ["*"])
