"""The headers that isolate previews from each other. test_browser.py checks them in a real browser."""

import httpx
import pytest

from tests.previews.preview_requests import expect_preview_error, preview, url
from tests.support.client import ok

NEIGHBOUR = "http://8000-" + "0" * 32 + ".localhost"


@pytest.fixture
def home(site, web):
    """The host-style URL, without a token. `web` holds its cookie."""
    given = url(site, style="host")
    ok(web.get(given))
    return given.partition("?")[0]


def test_a_page_exchanges_its_token_for_a_cookie(site, web):
    given = httpx.URL(url(site, style="host"))
    answer = web.get(
        given.copy_with(path="//other.test/a").copy_add_param("b", 1), headers={"Accept": "text/html"}
    )
    assert answer.headers["location"] == f"http://{given.netloc.decode()}//other.test/a?b=1"
    assert "HttpOnly" in answer.headers["set-cookie"] and "Domain" not in answer.headers["set-cookie"]
    page = web.get(given.copy_with(query=None))
    assert "cookie" not in ok(page)["headers"]
    assert page.headers["cross-origin-resource-policy"] == "same-origin"
    assert (page.headers["cache-control"], page.headers["vary"]) == ("private", "Cookie")


@pytest.mark.parametrize(
    ("method", "headers", "status"),
    [
        ("POST", {"Sec-Fetch-Site": "same-origin", "Origin": "null"}, 200),
        ("GET", {"Sec-Fetch-Site": "cross-site", "Sec-Fetch-Dest": "document"}, 200),
        ("GET", {"Referer": NEIGHBOUR, "Accept": "text/html"}, 200),
        ("POST", {"Sec-Fetch-Site": "same-site", "Sec-Fetch-Dest": "document"}, 401),
        ("GET", {"Sec-Fetch-Site": "same-site", "Sec-Fetch-Dest": "script"}, 401),
        ("GET", {"Sec-Fetch-Site": "same-site", "Sec-Fetch-Dest": "iframe"}, 401),
        ("GET", {"Origin": NEIGHBOUR}, 401),
        ("POST", {"Origin": "null"}, 401),
        ("GET", {"Referer": NEIGHBOUR}, 401),
    ],
)
def test_the_cookie_counts_only_for_its_own_pages_and_links(home, web, method, headers, status):
    assert web.request(method, home, headers=headers).status_code == status


def test_a_neighbours_cookie_of_the_same_name_does_no_harm(site, web, home):
    cookie = f"sandlot_preview={preview(site, 1)['token']}; sandlot_preview={preview(site)['token']}"
    ok(web.get(home, headers={"Cookie": cookie}))


def test_only_its_own_origin_is_made_to_match_the_host(site, web, home):
    seen = ok(web.post(home, headers={"Origin": home.rstrip("/")}))["headers"]
    assert seen["origin"] == f"http://{seen['host']}"
    forged = {"Origin": NEIGHBOUR, "X-Forwarded-Host": "forged"}
    seen = ok(web.post(url(site, style="host"), headers=forged))["headers"]
    assert (seen["origin"], seen["x-forwarded-host"]) == (NEIGHBOUR, httpx.URL(home).netloc.decode())


def test_a_program_cannot_reach_past_its_preview_with_headers(site, web, home):
    ours = ["sandlot_preview=1", "__Host-sandlot_preview=1", "=sandlot_preview=1", "SANDLOT_session=1"]
    sent = [("Set-Cookie", each) for each in (*ours, "a=1; dOmain = localhost; Path=/; HttpOnly")]
    sent += [("Clear-Site-Data", '"cookies"'), ("Service-Worker-Allowed", "/")]
    by_host = web.get(home + "headers", params=sent).headers
    assert by_host.get_list("set-cookie") == ["a=1; Path=/; HttpOnly"]
    assert "clear-site-data" not in by_host
    by_path = web.get(url(site) + "headers", params=sent).headers
    label = httpx.URL(home).host.partition(".")[0]
    assert by_path.get_list("set-cookie") == [f"a=1; Path=/{label}/; HttpOnly"]
    assert not {"clear-site-data", "service-worker-allowed"} & set(by_path)


def test_by_path_no_cookie_is_given_or_taken_and_every_page_is_confined(site, web):
    given = preview(site)
    loose = {"Content-Security-Policy": "sandbox allow-same-origin", "Connection": "content-security-policy"}
    answer = web.get(given["url"] + "headers", params=loose)
    assert "set-cookie" not in answer.headers
    policy = answer.headers.get_list("content-security-policy")[-1].split()
    assert policy[0] == "sandbox" and "allow-same-origin" not in policy
    cookie = {"Cookie": f"sandlot_preview={given['token']}"}
    expect_preview_error(
        web.get(given["url"].replace(given["token"], "x"), headers=cookie), 401, "preview_token_required"
    )
