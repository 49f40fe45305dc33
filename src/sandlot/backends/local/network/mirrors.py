"""The package indexes that the host's own pip, npm and apt use, without their credentials."""

import configparser
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from ipaddress import ip_address
from pathlib import Path
from urllib.parse import urlsplit

from sandlot.backends.local.network import default_indexes
from sandlot.model.errors import SetupError
from sandlot.model.network import Rule
from sandlot.settings.text import read_text

NPM_FILES = ("etc/npmrc", "usr/etc/npmrc", "usr/local/etc/npmrc")  # npm's prefix decides which it reads

_NPM_REGISTRY = re.compile(r"""^[ \t]*((?:@[\w.-]+:)?registry)[ \t]*=[ \t]*["']?([^\s"']+)""", re.MULTILINE)
_APT_URL = re.compile(r"https?://[^\s\"';]+")


@dataclass(frozen=True, slots=True)
class Mirrors:
    pip: dict[str, list[str]] = field(default_factory=dict)  # keyed by pip option
    npm: dict[str, str] = field(default_factory=dict)  # keyed by npm option
    urls: tuple[str, ...] = ()

    def egress_rules(self) -> list[str]:
        """Return a host:port rule for each mirror."""
        return sorted({_egress_rule(url) for url in self.urls})

    def config_files(self) -> dict[str, str]:
        """Return the configuration files that point a sandbox's tools at the mirrors."""
        files = {}
        if self.pip:
            lines = [f"{option} = {' '.join(values)}\n" for option, values in self.pip.items()]
            files["etc/pip.conf"] = "".join(["[global]\n", *lines])
        if self.npm:
            files |= dict.fromkeys(NPM_FILES, "".join(f"{key}={url}\n" for key, url in self.npm.items()))
        return files


def find(environ: Mapping[str, str], home: Path, root: Path = Path("/")) -> Mirrors:
    pip, npm = _pip_config(environ, home, root), _npm_config(environ, home, root)
    urls = [*(pip.get("index-url") or default_indexes.pip_urls()), *pip.get("extra-index-url", ())]
    urls += [] if "registry" in npm else default_indexes.npm_urls()
    return Mirrors(pip, npm, (*urls, *npm.values(), *_usable_urls(_apt_urls(root))))


def _pip_config(environ: Mapping[str, str], home: Path, root: Path) -> dict[str, list[str]]:
    config = Path(environ.get("XDG_CONFIG_HOME") or home / ".config")
    files = [
        root / "etc/xdg/pip/pip.conf",
        root / "etc/pip.conf",
        home / ".pip/pip.conf",
        config / "pip/pip.conf",
    ]
    parser = configparser.RawConfigParser(strict=False)
    parser.optionxform = lambda optionstr: optionstr.lower().replace("_", "-")  # type: ignore[method-assign]
    for file in *files, Path(environ.get("PIP_CONFIG_FILE", "")):
        with suppress(configparser.Error):
            parser.read_string(_read_or_empty(file))

    def option(name: str) -> list[str]:
        in_files = parser.get("install", name, fallback=None) or parser.get("global", name, fallback="")
        return (environ.get(f"PIP_{name.upper().replace('-', '_')}") or in_files or "").split()

    found = {name: _usable_urls(option(name)) for name in ("index-url", "extra-index-url")}
    hosts = {
        it for urls in found.values() for url in urls for it in (urlsplit(url).netloc, urlsplit(url).hostname)
    }
    found["trusted-host"] = [host for host in option("trusted-host") if host in hosts]
    return {name: values for name, values in found.items() if values}


def _npm_config(environ: Mapping[str, str], home: Path, root: Path) -> dict[str, str]:
    found: dict[str, str] = {}
    for file in *(root / name for name in NPM_FILES), home / ".npmrc":
        found.update(_NPM_REGISTRY.findall(_read_or_empty(file)))
    if chosen := environ.get("npm_config_registry") or environ.get("NPM_CONFIG_REGISTRY"):
        found["registry"] = chosen
    return {key: url for key, text in found.items() for url in _usable_urls([text])}


def _apt_urls(root: Path) -> Iterator[str]:
    apt = root / "etc/apt"
    for pattern in "sources.list", "sources.list.d/*.list", "sources.list.d/*.sources", "mirrors/*.list":
        for file in sorted(apt.glob(pattern)):
            for line in _read_or_empty(file).splitlines():
                yield from _APT_URL.findall(line.partition("#")[0])


def _usable_urls(texts: Iterator[str] | list[str]) -> list[str]:
    """Return the URLs that a sandbox could reach, without user, password or query."""
    urls = []
    for text in texts:
        with suppress(ValueError):
            parts = urlsplit(text)
            url = f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}{parts.path}"
            # An "@" in the path is the rest of a password with a slash in it.
            if parts.scheme in ("http", "https") and not re.search(r"[^/]@|\$", parts.path):
                rule = Rule.parse(_egress_rule(url))
                if rule.name != "localhost" and (
                    rule.name or not ip_address(parts.hostname or "").is_loopback
                ):
                    urls.append(url)
    return urls


def _egress_rule(url: str) -> str:
    parts = urlsplit(url)
    host = f"[{parts.hostname}]" if ":" in (parts.hostname or "") else parts.hostname or ""
    return f"{host}:{parts.port or (443 if parts.scheme == 'https' else 80)}"


def _read_or_empty(file: Path) -> str:
    try:
        return read_text(file)
    except SetupError:  # missing or unreadable, so the tool cannot use it either
        return ""
