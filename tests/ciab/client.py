"""CIAB's API over plain HTTP."""

import json

from tests.support.client import Box, Client, ok
from tests.support.waiting import until


class Ciab(Client):
    """`url` is the base URL that a CIAB client would be given."""

    def __init__(self, url, key):
        super().__init__(f"{url}/api/v1", key, timeout=600)

    def post_create(self, **body):
        return self.post("/sandboxes", json={"agent_provider": "claude-code", **body})

    def begin(self, **body):
        return Sandbox(self, ok(self.post_create(**body)))

    def create(self, **body):
        box = self.begin(**body)
        assert until(lambda: (state := box.info()["state"]) != "pending" and state) == "running"
        return box

    def credential(self, name, **body):
        return ok(self.post("/credentials", json={"name": name, **body}))["id"]


class Sandbox(Box):
    def __init__(self, client, created):
        super().__init__(client, created)
        self.path = f"/sandboxes/{self.id}"

    def exec(self, command, **body):
        return self.do("exec", command=["sh", "-c", command], **body)

    def session(self, **body):
        return Session(self.client, self.do("sessions", **body))

    def events(self, last, count=1, **params):
        """Return the stream's events, up to the `count`th event of type `last`."""
        found = []
        with self.stream("GET", "/stream", params=params) as response:
            for frame in frames(response):
                found.append(event := json.loads(frame["data"]))
                assert (event["id"], event["event_type"]) == (frame["id"], frame["event"])
                if len(of_type(found, last)) == count:
                    return found
        raise AssertionError(found)


class Session(Sandbox):
    def __init__(self, client, created):
        super().__init__(client, created)
        self.path = f"/sessions/{self.id}"

    def say(self, message):
        return self.do("messages", message=message)


def frames(response):
    """Each server-sent event's fields, as a browser would read them."""
    assert response.status_code == 200, response.read()
    assert response.headers["content-type"].startswith("text/event-stream")
    fields = {}
    for line in response.iter_lines():
        if line and line[0] != ":":
            name, value = line.split(": ", 1)
            fields[name] = f"{fields[name]}\n{value}" if name in fields else value
        elif fields and not line:
            yield fields
            fields = {}


def of_type(events, type):
    return [event["data"] for event in events if event["event_type"] == type]


def expect_error(response, status, code):
    """Assert that the response is this error, and return its message."""
    response.read()
    assert response.status_code == status, response.text
    error = response.json()["error"]
    assert (error["code"], set(error)) == (code, {"code", "message"})
    return error["message"]
