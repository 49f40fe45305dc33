"""Parsing the headers of an untrusted tar, in time and memory that are linear in its size."""

import re
import tarfile
from typing import Any

_PAX = (tarfile.XHDTYPE, tarfile.XGLTYPE, tarfile.SOLARIS_XHDTYPE)
_EXTENSIONS = (*_PAX, tarfile.GNUTYPE_LONGNAME, tarfile.GNUTYPE_LONGLINK)  # each is read whole
_MAX_RECORDS = 1000
_MAX_GLOBAL = 1024  # characters: every member gets a copy
_MAX_DIGITS = 400
_RECORD = re.compile(rb"([0-9]{1,20}) ([^=]+)=")


class BoundedTarInfo(tarfile.TarInfo):
    """A TarInfo that raises ReadError for headers that would make tarfile hang or exhaust memory.

    Pass it as `tarinfo`, with the mode "r:".
    """

    max_extension = 1 << 20

    def _proc_member(self, archive: Any) -> tarfile.TarInfo:  # tarfile's hook for subclasses
        if self.type == tarfile.GNUTYPE_SPARSE:
            raise tarfile.ReadError("it has a sparse member")
        if (self.type in _EXTENSIONS and not 0 <= self.size <= self.max_extension) or (
            sum(len(name) + len(value) + 32 for name, value in archive.pax_headers.items()) > _MAX_GLOBAL
        ):
            raise tarfile.ReadError("it has too long a header")
        if self.type in _PAX:
            start, data = archive.fileobj.tell(), bytearray(self.size + -self.size % tarfile.BLOCKSIZE)
            archive.fileobj.readinto(data)
            archive.fileobj.seek(start)
            _check_records(bytes(data.rstrip(b"\0")))
        member: tarfile.TarInfo = super()._proc_member(archive)  # type: ignore[misc]
        if min(self.size, member.size) < 0:  # the next header would be an earlier one
            raise tarfile.ReadError("it has a member of negative size")
        member.pax_headers = {}
        return member


def _check_records(data: bytes) -> None:
    """Validate PAX records.

    Before Python 3.11.10 and 3.12.6, tarfile takes quadratic time on overlapping records and on long runs of
    digits.
    """
    if sum(len(run[0]) ** 2 for run in re.finditer(rb"[0-9]{32,}", data)) > _MAX_DIGITS**2:
        raise tarfile.ReadError("it has a header with too many digits")
    offset = 0
    for _ in range(_MAX_RECORDS):
        if offset == len(data):
            return
        record = _RECORD.match(data, offset)
        if (
            not record
            or (offset := offset + int(record[1])) <= record.end()
            or data[offset - 1 : offset] != b"\n"
        ):
            break
        if record[2].startswith(b"GNU.sparse."):
            raise tarfile.ReadError("it has a sparse member")
    raise tarfile.ReadError("it has a damaged header")
