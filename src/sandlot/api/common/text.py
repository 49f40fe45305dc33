"""Decodes command output from bytes to text."""

import codecs
from collections import defaultdict
from collections.abc import Iterator, Sequence

from sandlot.model.guest import Chunk, OutputStream

_MAX_HOLDBACK_BYTES = 4096  # stop waiting for the rest of a character after this much other output


class OutputDecoder:
    """One UTF-8 decoder for each source, so that a character survives being split between chunks."""

    def __init__(self) -> None:
        self._decoders: dict[OutputStream, codecs.IncrementalDecoder] = defaultdict(
            lambda: codecs.getincrementaldecoder("utf-8")("replace")
        )

    def decode(self, chunk: Chunk) -> tuple[str, int | None]:
        """Return the chunk's text, and the offset where a later read can resume (None if there is none)."""
        text = self._decoders[chunk.source].decode(chunk.data)
        held = {source: len(decoder.getstate()[0]) for source, decoder in self._decoders.items()}
        own = held.pop(chunk.source)
        return text, None if own > len(chunk.data) or any(held.values()) else chunk.end - own

    def finish(self) -> Iterator[tuple[OutputStream, str]]:
        for source, decoder in self._decoders.items():
            if text := decoder.decode(b"", final=True):
                yield source, text


def decode_page(chunks: Sequence[Chunk], cursor: int, ended: bool) -> tuple[str, int]:
    """Return the merged text and the next cursor. An incomplete character is left for the next read."""
    decoder, parts, whole = OutputDecoder(), [], 0
    end = chunks[-1].end if chunks else cursor
    for chunk in chunks:
        text, resume = decoder.decode(chunk)
        parts.append(text)
        if resume is not None:
            whole, cursor = len(parts), resume
    if not ended and end - cursor <= _MAX_HOLDBACK_BYTES:
        return "".join(parts[:whole]), cursor
    return "".join([*parts, *(text for _, text in decoder.finish())]), end
