"""A shared library, preloaded under gVisor, that works around two gVisor bugs.

`statx` drops the AT_NO_AUTOMOUNT flag. Debian 12's runsc rejects it, and `ls` and `stat` always pass it.
gVisor has no automounts, so the flag has no effect there.

`getxattr` and `lgetxattr` turn EBADF into ENODATA. Linux never returns EBADF for a path, but Debian 13's
runsc does for symlinks and sockets (gVisor issue 11049), and `ls -l` prints the error.

The library is assembled here so that the host needs no compiler.
"""

import platform
import struct

NAME = "lib/statx.so"  # in the kit

# The offset of each section.
_DYNAMIC, _HASH, _SYMBOLS, _STRINGS, _RELOCATIONS = 0x100, 0x200, 0x240, 0x300, 0x340
_SLOTS, _TEXT, _SIZE = 0x380, 0x3A0, 0x480
_SPACING = 0x40  # between functions
_IMPORTS = "syscall", "__errno_location"  # from libc: the loader writes the address of each to its slot


def is_supported() -> bool:
    return platform.machine() == "x86_64"


def build() -> bytes:
    exports = {
        "statx": _statx(_TEXT),
        "getxattr": _getxattr(_TEXT + _SPACING, 191),
        "lgetxattr": _getxattr(_TEXT + 2 * _SPACING, 192),
    }
    segment, symbol = struct.Struct("<IIQQQQQQ").pack, struct.Struct("<IBxHQQ").pack
    names, symbols, relocations = b"\0", [bytes(24)], b""
    for number, name in enumerate(_IMPORTS):
        relocations += struct.pack("<QIIq", _SLOTS + 8 * number, 6, len(symbols), 0)  # R_X86_64_GLOB_DAT
        symbols.append(symbol(len(names), 0x22, 0, 0, 0))  # a weak function, undefined
        names += name.encode() + b"\0"
    for number, (name, code) in enumerate(exports.items()):
        symbols.append(symbol(len(names), 0x12, 1, _TEXT + _SPACING * number, len(code)))  # a global function
        names += name.encode() + b"\0"
    # One hash bucket, whose chain links all symbols from last to first.
    count = len(symbols)
    table = 1, count, count - 1, 0, *range(count - 1)
    # DT_HASH, DT_STRTAB, DT_SYMTAB, DT_STRSZ, DT_SYMENT; then DT_RELA, DT_RELASZ, DT_RELAENT and DT_NULL
    tags = {4: _HASH, 5: _STRINGS, 6: _SYMBOLS, 10: len(names), 11: 24}
    tags |= {7: _RELOCATIONS, 8: len(relocations), 9: 24, 0: 0}
    parts = {
        0: struct.pack("<16sHHIQQQIHHH6x", b"\x7fELF\2\1\1", 3, 62, 1, 0, 64, 0, 0, 64, 56, 3)
        + segment(1, 7, 0, 0, 0, _SIZE, _SIZE, 0x1000)  # PT_LOAD
        + segment(2, 6, _DYNAMIC, _DYNAMIC, _DYNAMIC, 16 * len(tags), 16 * len(tags), 8)  # PT_DYNAMIC
        + segment(0x6474E551, 6, 0, 0, 0, 0, 0, 16),  # PT_GNU_STACK: the stack need not be executable
        _DYNAMIC: b"".join(struct.pack("<QQ", *tag) for tag in tags.items()),
        _HASH: struct.pack(f"<{len(table)}I", *table),
        _SYMBOLS: b"".join(symbols),
        _STRINGS: names,
        _RELOCATIONS: relocations,
        _TEXT: b"".join(code.ljust(_SPACING, b"\0") for code in exports.values()),
    }
    library = bytearray(_SIZE)
    for position, part in parts.items():
        library[position : position + len(part)] = part
    return bytes(library)


def _statx(position: int) -> bytes:
    code = bytes.fromhex(
        "4d89c1"  # mov r9, r8: each argument moves up one place
        "4989c8"  # mov r8, rcx
        "89d1"  # mov ecx, edx
        "81e1fff7ffff"  # and ecx, ~AT_NO_AUTOMOUNT
        "4889f2"  # mov rdx, rsi
        "4889fe"  # mov rsi, rdi
        "bf4c010000"  # mov edi, SYS_statx
        "ff25"  # jmp [slot]: to libc's `syscall`, which sets errno
    )
    return code + _offset("syscall", position + len(code))


def _getxattr(position: int, number: int) -> bytes:
    code = bytes.fromhex(
        f"b8{number:02x}000000"  # mov eax, number
        "4989ca"  # mov r10, rcx
        "0f05"  # syscall
        "4885c0"  # test rax, rax
        "7801"  # js over the next
        "c3"  # ret
        "f7d8"  # neg eax
        "83f809"  # cmp eax, EBADF
        "7502"  # jne over the next
        "b03d"  # mov al, ENODATA
        "50"  # push rax, which also aligns the stack
        "ff15"  # call [slot]
    )
    end = bytes.fromhex(
        "59"  # pop rcx
        "8908"  # mov [rax], ecx
        "4883c8ff"  # or rax, -1
        "c3"  # ret
    )
    return code + _offset("__errno_location", position + len(code)) + end


def _offset(name: str, position: int) -> bytes:
    """Encode the displacement to an import's slot, for an instruction's last four bytes at `place`."""
    return struct.pack("<i", _SLOTS + 8 * _IMPORTS.index(name) - (position + 4))
