"""Chooses the server URL and the API key for each request."""

import os
import re

import httpx2

from sandlot.sdk.errors import ConnectionFailed, InvalidRequest
from sandlot.sdk.local import LocalServer


class Address:
    def __init__(self, url: str | None, api_key: str | None) -> None:
        self._url = (url or os.environ.get("SANDLOT_URL", "")).strip().rstrip("/")
        self._key = (api_key or os.environ.get("SANDLOT_API_KEY", "")).strip()
        if self._url:
            _check_url(self._url)
        if not re.fullmatch("[!-~]*", self._key):
            raise InvalidRequest("the key has a space or a character outside ASCII. Check SANDLOT_API_KEY.")
        self._local = None if self._url and self._key else LocalServer()

    def resolve(self) -> tuple[str, str]:
        """Return the URL and the key.

        Called for each request, so the local key is never sent to another program that took over the port.
        """
        local_url = self._local and self._local.url()
        if self._local and local_url and self._url.replace("//localhost:", "//127.0.0.1:") in ("", local_url):
            return local_url, self._key or self._local.key()
        if self._local and not self._url:
            raise ConnectionFailed(
                f"no server runs on {self._local.data_dir}, or it is another user's. "
                "Start one with `sandlot serve`, or set SANDLOT_URL and SANDLOT_API_KEY."
            )
        return self._url, self._key

    def is_direct(self) -> bool:
        """Return whether the server is on this machine, in which case proxies are bypassed."""
        host = httpx2.URL(self._url).host
        return bool(re.fullmatch(r"|localhost|::1|127(\.\d+){3}", host)) or self._is_local_server()

    def _is_local_server(self) -> bool:
        return self._local is not None and self._local.url() == self._url


def _check_url(text: str) -> None:
    try:
        url = httpx2.URL(text)
        is_valid = url.scheme in ("http", "https") and url.host and (url.port or 0) < 65536
        if is_valid and not (url.userinfo or url.query or url.fragment):
            return
    except httpx2.InvalidURL:
        pass
    raise InvalidRequest("the server's URL must be like https://host:7070. Check SANDLOT_URL.")
