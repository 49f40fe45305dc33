"""The dashboard's routes need no key, so they must serve its static files and nothing else."""

import re
from pathlib import Path

from sandlot.api import dashboard
from tests.support.route_walk import Walk

WALK = Walk("dashboard")
STATIC = Path(dashboard.__file__).with_name("static")


def test_routes_are_read_only_and_the_same_for_everyone(server, api):
    assert {route[0] for route in WALK.routes()} == {"GET", "HEAD"}
    assert WALK.open_paths(server.client(None), name="main.js") == ["/ui", "/ui/{name:path}"]
    assert server.client(None).get("/ui/").content == api.get("/ui/").content


def test_only_its_own_files_are_served(api):
    for name in "%2e%2e/app.py", "..%2fassets.py", "/etc/passwd", "css", "%00", "xterm/%2e%2e/xterm.py":
        assert api.get(f"/ui/{name}").status_code == 404, name


def test_every_referenced_file_is_served(api):
    names = set(re.findall(r'(?:href|src)="(.+?)"', api.get("/ui/").text)) | {"xterm/xterm.css"}
    for module in STATIC.rglob("*.js"):
        for name in re.findall(r'(?:from |import\()"(\..+?)"', module.read_text()):
            names.add((module.parent / name).resolve().relative_to(STATIC.resolve()).as_posix())
    assert "xterm/xterm.js" in names
    assert [name for name in names if api.get(f"/ui/{name}").status_code != 200] == []


def test_pages_are_locked_down_and_revalidated(api):
    page = api.get("/ui", follow_redirects=True)
    policy = set(page.headers["content-security-policy"].split("; "))
    assert {
        "default-src 'none'",
        "script-src 'self'",
        "frame-ancestors 'none'",
        "trusted-types 'none'",
    } < policy
    assert page.headers["cache-control"] == "no-cache"
    assert "set-cookie" not in page.headers
    assert api.get("/ui/", headers={"If-None-Match": page.headers["etag"]}).status_code == 304
