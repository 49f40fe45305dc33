"""The upstream proxy, for the host's programs that download the `base` image: mmdebstrap, apt and skopeo."""

import base64
import os
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from pathlib import Path
from urllib.parse import quote

from sandlot.model.errors import SetupError
from sandlot.model.proxy import UpstreamProxy
from sandlot.settings import trust
from sandlot.settings.egress import EgressSettings

_VARIABLES = "http_proxy", "https_proxy", "no_proxy"
_APT_CA = "Acquire::https::CaInfo"

_settings: ContextVar[EgressSettings | None] = ContextVar("settings", default=None)
# The path of a CA bundle that includes the proxy's CA.
_bundle: ContextVar[str] = ContextVar("bundle", default="")


@contextmanager
def using(settings: EgressSettings) -> Iterator[None]:
    """Apply these settings to this module's functions in the block. Mask the password in errors."""
    proxy = settings.proxy
    with ExitStack() as stack:
        stack.callback(_settings.reset, _settings.set(settings))
        if proxy.ca:
            # apt downloads as an ordinary user, who cannot enter the data directory.
            file = stack.enter_context(tempfile.NamedTemporaryFile("w", prefix="sandlot-ca-", dir="/tmp"))
            file.write(trust.host_bundle(proxy.ca))
            file.flush()
            os.fchmod(file.fileno(), 0o644)
            stack.callback(_bundle.reset, _bundle.set(file.name))
        try:
            yield
        except SetupError as error:
            if (masked := _mask_password(error.message, proxy)) == error.message:
                raise
            raise SetupError(masked) from None


def variables() -> dict[str, str]:
    """Return the proxy's environment variables. They contain the password: never put them in argv."""
    settings = _settings.get()
    if not settings or not (settings.upstream_proxy or settings.proxy.https):
        return {name: os.environ[name] for name in _VARIABLES if name in os.environ}
    proxy, values = settings.proxy, ["", "", ""]
    if proxy.http and proxy.https and "*" not in proxy.no_proxy:
        # apt matches suffixes and does not support wildcards.
        direct = ["localhost", "127.0.0.1", *(entry.removeprefix("*.") for entry in proxy.no_proxy)]
        values = [proxy.http.secret_url(), proxy.https.secret_url(), ",".join(direct)]
    lower = dict(zip(_VARIABLES, values, strict=True))
    return lower | {name.upper(): value for name, value in lower.items()}


def skopeo_variables() -> dict[str, str]:
    return variables() | ({"SSL_CERT_FILE": bundle} if (bundle := _bundle.get()) else {})


@contextmanager
def mmdebstrap_options(root: Path) -> Iterator[list[str]]:
    """Yield the CA option for mmdebstrap, then remove it from the image, where mmdebstrap stores it."""
    if not (bundle := _bundle.get()):
        yield []
        return
    yield [f'--aptopt={_APT_CA} "{bundle}"']
    stored = root / "etc/apt/apt.conf.d/99mmdebstrap"
    stored.write_text("".join(line for line in stored.read_text().splitlines(True) if _APT_CA not in line))


def certificates() -> list[bytes]:
    """The host's trusted certificates, and the proxy's."""
    return trust.read_certificates(Path(bundle)) if (bundle := _bundle.get()) else trust.host_certificates()


def _mask_password(text: str, proxy: UpstreamProxy) -> str:
    for server in proxy.http, proxy.https:
        if server and (password := base64.b64decode(server.token).partition(b":")[2]):
            for secret in server.token, quote(password, safe=""), password.decode(errors="replace"):
                text = text.replace(secret, "***")
    return text
