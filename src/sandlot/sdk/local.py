"""Finds the local server and its admin key through the data directory."""

import os
from pathlib import Path

from sandlot.model.errors import SetupError
from sandlot.sdk.errors import InvalidRequest, Unauthorized
from sandlot.settings import toml_file
from sandlot.settings.data_dir import DataDir
from sandlot.settings.paths import default_data_dir, expand
from sandlot.settings.text import read_text


class LocalServer:
    def __init__(self) -> None:
        chosen = read_setting("data_dir")
        try:
            self.data_dir = expand(chosen or str(default_data_dir()))
        except ValueError as error:
            raise InvalidRequest(f"data_dir: {error}.") from None

    def url(self) -> str | None:
        """Return the URL, or None if the server is not running: another program may now own its port."""
        data = DataDir(self.data_dir)
        try:
            server_info = data.read_server_info()
            if not server_info.get("pid") or server_info["pid"] != data.server_pid():
                return None
        except OSError:
            return None
        url: str | None = server_info["urls"].get("") or server_info["urls"].get("native")
        return url

    def key(self) -> str:
        try:
            return read_setting("admin_key") or read_text(DataDir(self.data_dir).admin_key).strip()
        except SetupError as error:
            raise Unauthorized(f"{error}. Set SANDLOT_API_KEY to a key of this server.") from None


def read_setting(name: str) -> str:
    """Read a setting as the server does: from the environment, or else from the config file."""
    value, file = os.environ.get(f"SANDLOT_{name.upper()}", "").strip(), os.environ.get("SANDLOT_CONFIG")
    if value or not file:
        return value
    try:
        return str(toml_file.parse(file, read_text(Path(file.strip()).expanduser())).get(name, ""))
    except SetupError as error:
        raise InvalidRequest(f"SANDLOT_CONFIG: {error.message.rstrip('.')}.") from None
