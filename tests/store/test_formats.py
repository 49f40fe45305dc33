"""Every later release must read what an earlier release stored. Never edit the dumps here."""

import sqlite3
from contextlib import closing
from pathlib import Path

from tests.support import host
from tests.support.client import ok
from tests.support.server import Server

KEY = "key-of-the-dump"


def test_database_of_version_1_opens():
    with host.scratch_dir() as directory:
        server = Server(directory, {"secret_key": "s" * 32})
        server.data_dir.mkdir()
        (server.data_dir / "format").write_text("1\n")
        with closing(sqlite3.connect(server.data_dir / "sandlot.db")) as database:
            database.executescript(Path(__file__).with_name("version-1.sql").read_text())
        try:
            api = server.start(event_retention="36500d").client(KEY)
            sandbox = ok(api.get("/v1/sandboxes/work"))
            assert (sandbox["tier"], sandbox["labels"]) == ("persistent", {"k": "v"})
            assert (sandbox["network"]["allow"], sandbox["mounts"][0]["path"]) == (
                ["example.com:443"],
                "/data",
            )
            assert [step["state"] for step in sandbox["timeline"]][:3] == ["creating", "running", "stopped"]
            for kind, name in ("credentials", "token"), ("volumes", "data"), ("snapshots", "first"):
                assert [each["name"] for each in ok(api.get(f"/v1/{kind}"))] == [name]
            assert "strict" in [each["name"] for each in ok(api.get("/v1/policies"))]
            assert ok(server.client().get("/v1/quotas"))[1]["ephemeral"] == 5
            assert api.create(credential_catalog=["token"]).out("echo $TOKEN") == "kept-secret\n"
        finally:
            server.close()
