from contextlib import contextmanager

from tests.support.client import sse_events


def run(box, code, language="", **body):
    return box.do("run-code", code=code, language=language, **body)


def printed(box, code, language="", **body):
    """The stdout of code that must succeed."""
    result = run(box, code, language, **body)
    assert result["error"] is None, result
    return result["stdout"]


def value(box, code, language="", **body):
    """The last result of code that must succeed."""
    result = run(box, code, language, **body)
    assert result["error"] is None, result
    return result["results"][-1]


@contextmanager
def running_code(box, code, language="", **body):
    """Run code until it prints its first line. Yield the remaining events, then disconnect."""
    with box.stream(
        "POST", "/run-code/stream", json={"code": code, "language": language, **body}
    ) as response:
        events = ((name, data) for name, data, _ in sse_events(response))
        assert next(events)[0] == "stdout"
        yield events
