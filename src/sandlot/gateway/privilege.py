"""Drops the gateway's privileges. It parses untrusted input, and needs none once it has its sockets."""

import codecs
import os

import dns.asyncbackend
import dns.rdata

from sandlot.gateway.certificate_authority import CertificateAuthority


def drop_privileges(id: int) -> None:
    """Switch to an unprivileged uid.

    Trigger lazy imports first: later the files may be unreadable or upgraded.
    """
    codecs.lookup("idna")
    dns.asyncbackend.set_default_backend("asyncio")
    dns.rdata.load_all_types()  # type: ignore[no-untyped-call]
    CertificateAuthority(bytes(32)).server_context("example.com")
    os.chdir("/")
    os.setgroups([])
    os.setresgid(id, id, id)
    os.setresuid(id, id, id)
