"""A client for one task, over the native API."""

from tests.support.client import ok, sse_events


class Task:
    def __init__(self, box, prompt, **body):
        response = box.post("/tasks", json={"prompt": prompt, **body})
        self.box, self.id = box, ok(response)["id"]
        self.path = f"/tasks/{self.id}"
        assert response.status_code == 202

    def get(self):
        return ok(self.box.get(self.path))

    def result(self):
        return ok(self.box.get(self.path, params={"wait": True}))

    def cancel(self):
        return self.box.do(f"{self.path[1:]}/cancel")

    def events(self, **params):
        return ok(self.box.get(f"{self.path}/events", params=params))

    def data(self, type):
        return [event["data"] for event in self.events() if event["type"] == type]

    def first(self, type):
        """Wait for the first event of this type, and return its data."""
        with self.box.stream("GET", f"{self.path}/events?follow=true") as response:
            found = next((event["data"] for name, event, _ in sse_events(response) if name == type), None)
        assert found, self.get()
        return found
