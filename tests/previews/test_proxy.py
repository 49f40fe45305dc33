import hashlib
import random
import time

import httpx
import pytest
from websockets.exceptions import ConnectionClosed, InvalidStatus
from websockets.sync.client import connect as websocket

from tests.previews.preview_requests import connect, exchange, expect_preview_error, read_to_end, serve, url
from tests.support.client import ok
from tests.support.waiting import until

DATA = random.Random(1).randbytes(3 << 20)


def test_the_url_works_as_given_with_no_dns_and_no_redirect(site):
    given = url(site)
    assert httpx.URL(given).host == "127.0.0.1"
    assert ok(httpx.get(given, trust_env=False, verify=False))["target"] == "/"


@pytest.mark.parametrize(("host", "port"), [("127.0.0.1", 8010), ("::1", 8020), ("0.0.0.0", 8030)])
def test_a_server_that_wants_a_localhost_host_is_reached_on_any_address(site, web, host, port):
    serve(site, host, port)
    for style in "path", "host":
        assert ok(web.get(url(site, port, style=style)))["headers"]["host"] == f"localhost:{port}"


def test_a_closed_port_reports_it(site, web):
    assert "listens on 9999" in expect_preview_error(web.get(url(site, 9999)), 502, "port_closed")


def test_the_target_passes_unchanged(site, web):
    target = "a%2Fb//%E6%97%A5?x=1&&y=%20+&x"
    assert ok(web.get(url(site) + target))["target"] == f"/{target}"


def test_the_missing_slash_is_added(site, web):
    assert ok(web.get(url(site).rstrip("/") + "?a=1", follow_redirects=True))["target"] == "/?a=1"


@pytest.mark.parametrize("chunked", [False, True])
def test_a_body_arrives_whole(site, web, chunked):
    content = iter([DATA[:5], DATA[5:]]) if chunked else DATA
    assert ok(web.put(url(site), content=content))["sha256"] == hashlib.sha256(DATA).hexdigest()


def test_one_connection_to_the_program_serves_a_visitor_and_no_other(site, web):
    given = url(site)
    first = ok(web.get(given))["source"]
    head = web.head(given)
    assert (head.content, int(head.headers["content-length"]) > 0) == (b"", True)
    assert ok(web.get(given))["source"] == first
    assert ok(httpx.get(given, trust_env=False, verify=False))["source"] != first


def test_a_kept_connection_that_the_program_drops_is_replaced(site, web):
    assert [web.get(url(site) + "once").text for _ in range(3)] == ["once"] * 3


def test_events_come_as_they_are_written(site, web):
    with web.stream("GET", url(site) + "events") as response:
        lines = response.iter_lines()
        assert next(lines) == "data: 1"
        web.get(url(site) + "release")
        assert [line for line in lines if line] == ["data: 2"]


def test_a_visitor_who_leaves_is_noticed_while_the_program_is_silent(site, web):
    with web.stream("GET", url(site) + "silence"):
        assert ok(web.get(url(site)))["streams"] == 1
    until(lambda: ok(web.get(url(site)))["streams"] == 0)


def test_a_slow_reader_applies_backpressure(site, web):
    given = url(site)

    def stalled():
        before = ok(web.get(given))["poured"]
        time.sleep(0.2)
        return before == ok(web.get(given))["poured"] and before

    with web.stream("GET", given + "pour?blocks=1024") as response:
        assert until(stalled) < 32 << 20
        assert sum(map(len, response.iter_raw())) == 64 << 20


def test_a_response_may_come_before_the_body_has_ended(site):
    head = b"POST PATHrefuse HTTP/1.1\r\nHost: a\r\nContent-Length: 99999999\r\n\r\nsome"
    answer = exchange(url(site), head)
    assert answer.startswith(b"HTTP/1.1 413") and answer.endswith(b"too large")


def test_a_client_that_expects_a_continue_gets_it(site):
    given = httpx.URL(url(site))
    with connect(given.port) as connection:
        head = b"PUT %b HTTP/1.1\r\nHost: a\r\nContent-Length: 2\r\nExpect: 100-continue\r\n" % given.raw_path
        connection.sendall(head + b"Connection: close\r\n\r\n")
        assert connection.recv(100) == b"HTTP/1.1 100 Continue\r\n\r\n"
        connection.sendall(b"hi")
        assert hashlib.sha256(b"hi").hexdigest().encode() in read_to_end(connection)


def test_pipelined_requests_are_each_checked(site):
    requests = (
        b"GET PATHfirst HTTP/1.1\r\nHost: a\r\n\r\nGET /second HTTP/1.1\r\nHost: a\r\n\r\n"
        b"GET PATHthird HTTP/1.0\r\nHost: a\r\n\r\n"
    )
    answers = exchange(url(site), requests).split(b"HTTP/1.1 ")[1:]
    assert [answer[:3] for answer in answers] == [b"200", b"404", b"200"]


def test_an_offer_of_http2_is_declined_and_the_body_kept(site, web):
    offer = {"Connection": "Upgrade, HTTP2-Settings", "Upgrade": "h2c", "HTTP2-Settings": "AAMAAABk"}
    seen = ok(web.post(url(site), headers=offer, content=b"body"))
    assert seen["sha256"] == hashlib.sha256(b"body").hexdigest()
    assert not {"upgrade", "http2-settings"} & set(seen["headers"])


@pytest.mark.parametrize(
    "request_",
    [
        b"nonsense\r\n\r\n",
        b"GET PATH HTTP/1.1\r\nConnection: close\r\n\r\n",
        b"GET PATH HTTP/1.1\r\nHost: a\r\nHost: b\r\nConnection: close\r\n\r\n",
        b"GET PATH HTTP/1.1\r\nHost: a\r\nX: " + b"x" * 70000,
        b"PUT PATH HTTP/1.1\r\nHost: a\r\nContent-Length: 1\r\nTransfer-Encoding: chunked\r\n\r\n",
        b"PUT PATH HTTP/1.1\r\nHost: a\r\nContent-Length: 1\r\nContent-Length: 2\r\n\r\n",
        b"PUT PATH HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: chunked\r\n\r\nzz\r\n",
        b"PUT PATH HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: chunked\r\n\r\n1\r\nab\r\n",
    ],
    ids=range(8),
)
def test_a_malformed_request_is_refused(site, request_):
    assert exchange(url(site), request_).startswith(b"HTTP/1.1 400 ")


@pytest.mark.parametrize(
    "answer",
    [
        b"",
        b"SSH-2.0-OpenSSH\r\n\r\n",
        b"HTTP/1.1 200 OK\r\nX: " + b"x" * 70000 + b"\r\n\r\n",
        b"HTTP/1.1 200 OK\r\n" + b"X: y\r\n" * 300 + b"\r\n",
        b"HTTP/1.1 200 OK\r\nX: a\nSet-Cookie: sandlot_preview=1\r\n\r\n",
        b"HTTP/1.1 200 OK\r\nContent-Length: 1\r\nTransfer-Encoding: chunked\r\n\r\n",
        b"HTTP/1.1 101 OK\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\r\n",
        b"HTTP/1.1 103 Hints\r\n\r\n" * 100,
    ],
    ids=range(8),
)
def test_a_malformed_response_is_a_502(site, web, answer):
    expect_preview_error(web.post(url(site) + "raw", content=answer), 502, "bad_answer")


def test_what_follows_a_response_is_never_taken_for_the_next(site, web):
    answer = b"HTTP/1.1 200 OK\r\nContent-Length: 1\r\n\r\n%b"
    assert web.post(url(site) + "raw", content=answer % b"a" + answer % b"b").text == "a"
    assert ok(web.get(url(site)))["target"] == "/"


@pytest.mark.parametrize(
    "framing", [b"Content-Length: 9\r\n\r\nab", b"Transfer-Encoding: chunked\r\n\r\n2\r\nab"]
)
def test_a_truncated_response_does_not_look_complete(site, web, framing):
    with pytest.raises(httpx.TransportError):
        web.post(url(site) + "raw", content=b"HTTP/1.1 200 OK\r\n" + framing)


@pytest.mark.parametrize("style", ["path", "host"])
def test_a_websocket_passes_whole(site, style):
    given = url(site, style=style).replace("http", "ws", 1)
    port = httpx.URL(given).port
    with websocket(given, sock=connect(port), subprotocols=["other", "chat"]) as socket:
        assert (socket.subprotocol, socket.recv()) == ("chat", "unasked")
        for message in "héllo", DATA[:60000]:
            socket.send(message)
            assert socket.recv() == message
        assert socket.ping(b"there?").wait(60)
        assert socket.recv() == "pinged"
        socket.send("close")
        with pytest.raises(ConnectionClosed) as closed:
            socket.recv()
    assert (closed.value.rcvd.code, closed.value.rcvd.reason) == (4321, "as asked")
    with websocket(given, sock=connect(port)) as socket:
        socket.close(4000, "done")
        assert socket.close_code == 4000


def test_a_websocket_to_a_closed_port_is_refused_with_a_message(site):
    with (
        pytest.raises(InvalidStatus) as refusal,
        websocket(url(site, 9999).replace("http", "ws", 1), proxy=None),
    ):
        pass
    assert b"port_closed" in refusal.value.response.body


@pytest.mark.parametrize(
    ("location", "expected"),
    [
        ("/next?a=1", "{url}next?a=1"),
        ("next", "{url}next"),
        ("http://localhost:8000/next", "{url}next"),
        ("http://localhost:80001/next", None),
        ("https://example.test/next", None),
    ],
)
def test_a_redirect_to_the_program_stays_in_the_preview(site, web, location, expected):
    given = url(site)
    passed = web.get(given + "headers", params={"Location": location}).headers["location"]
    assert (
        passed == location
        if expected is None
        else httpx.URL(given).join(passed) == expected.format(url=given)
    )
