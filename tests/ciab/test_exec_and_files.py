"""Commands, files and credentials."""

import json
import stat
from datetime import datetime
from urllib.parse import quote
from uuid import UUID

import pytest

from tests.ciab.client import expect_error, frames
from tests.support.client import ok

INVALID = 400, "config_validation_error"


def test_exec(box):
    nulls = dict.fromkeys(("workdir", "env", "stdin", "timeout_secs", "tty"))
    result = box.exec("cat; printf out; printf err >&2; exit 3", **nulls)
    assert isinstance(result.pop("duration_ms"), int)
    assert result == {"exit_code": 3, "stdout": "out", "stderr": "err"}
    assert box.out("pwd; echo $A; cat", workdir="/etc", env={"A": "é"}, stdin="in") == "/etc\né\nin"
    assert box.out("test -t 1 && echo yes", tty=True) == "yes\r\n"
    late = box.post("/exec", json={"command": ["sleep", "600"], "timeout_secs": 0.1})
    expect_error(late, 504, "timeout")
    assert box.exec("pgrep sleep")["stdout"] == ""
    for command in [], "ls", ["no-such-program"]:
        expect_error(box.post("/exec", json={"command": command}), *INVALID)


def test_exec_streams_whole_lines(box):
    script = r"printf 'one\n\n\342\234'; sleep 0.05; printf '\223\r\nlast'; echo oops >&2; exit 2"
    with box.stream("POST", "/exec/stream", json={"command": ["sh", "-c", script]}) as response:
        *lines, ending = frames(response)
    assert [line["data"] for line in lines if line["event"] == "stdout"] == ["one", "", "✓", "last"]
    assert [line["data"] for line in lines if line["event"] == "stderr"] == ["oops"]
    assert (ending["event"], json.loads(ending["data"])["exit_code"]) == ("exit", 2)


def test_files(box):
    path, content = "/srv/new/日本 %+#?.bin", bytes(range(256)) * 1000
    url = f"/files{quote(path)}"
    assert box.put(url, content=content).status_code == 204
    response = box.get(url)
    assert (response.content, response.headers["content-type"]) == (content, "application/octet-stream")
    [entry] = ok(box.get("/files", params={"path": "/srv/new"}))
    assert datetime.fromisoformat(entry.pop("modified_at")).tzinfo
    assert entry == {"path": path, "size": len(content), "is_dir": False, "mode": stat.S_IFREG | 0o644}
    etc = next(entry for entry in ok(box.get("/files")) if entry["path"] == "/etc")
    assert (etc["is_dir"], etc["mode"]) == (True, stat.S_IFDIR | 0o755)
    assert box.delete("/files/srv/new").status_code == 204
    for response in box.get(url), box.delete(url), box.get("/files?path=/srv/new"):
        expect_error(response, 404, "file_not_found")
    expect_error(box.delete("/files/"), *INVALID)


def test_credential_is_kept_and_never_shown(tenant):
    body = {"name": "my key", "value": "hush", "labels": {"a": "b"}, "expires_at": "2099-01-01T00:00:00Z"}
    response = tenant.post("/credentials", json=body)
    made = ok(response)
    assert (response.status_code, str(UUID(made["id"]))) == (201, made["id"])
    assert (made["name"], made["credential_type"], made["labels"]) == ("my key", "api_key", {"a": "b"})
    assert datetime.fromisoformat(made["expires_at"]).year == 2099
    assert set(made) == {"id", "name", "credential_type", "labels", "created_at", "expires_at"}
    path = f"/credentials/{made['id']}"
    assert ok(tenant.get("/credentials")) == [made] == [ok(tenant.get(path))]
    expect_error(tenant.post("/credentials", json=body), 409, "credential_already_exists")
    assert tenant.delete(path).status_code == 204
    expect_error(tenant.get(path), 404, "credential_not_found")


def test_each_type_of_credential_reaches_the_sandbox(tenant):
    bodies = {
        "my-api key": {"value": "1"},
        "guide": {"data": {"GUIDE_KEY": "2"}},
        "map": {"credential_type": "env_vars", "value": '{"MAPPED": "3"}'},
        "git": {"credential_type": "git_token", "data": {"token": "4"}},
        "hub": {"credential_type": "oauth_token", "value": '{"access_token": "5", "refresh_token": "x"}'},
        "lab": {"credential_type": "o_auth_token", "data": {"access_token": "6"}},
        "deploy": {"credential_type": "ssh_key", "value": "7"},
        "note": {"credential_type": "file", "value": "8"},
        "placed": {"credential_type": "file", "value": "9", "labels": {"path": "/etc/app/key"}},
    }
    box = tenant.create(credentials=[tenant.credential(name, **body) for name, body in bodies.items()])
    variables = "$MY_API_KEY$GUIDE_KEY$MAPPED$GIT_TOKEN$HUB_ACCESS_TOKEN$LAB_ACCESS_TOKEN"
    assert box.out(f"printf {variables}; cat /root/.ssh/deploy /tmp/note /etc/app/key") == "123456789"


@pytest.mark.parametrize(
    "body",
    [
        {},
        {"value": "hush", "data": {"A": "hush"}},
        {"credential_type": "env_vars", "value": "hush"},
        {"credential_type": "env_vars", "data": {"A": ["hush"]}},
        {"credential_type": "oauth_token", "value": '["hush"]'},
        {"credential_type": "file", "data": {"path": "/a", "content": "hush"}},
        {"value": "hush", "expires_at": "1970-01-01T00:00:00Z"},
    ],
)
def test_bad_credential_is_refused_and_not_repeated(ciab, body):
    assert "hush" not in expect_error(ciab.post("/credentials", json={"name": "bad", **body}), *INVALID)
