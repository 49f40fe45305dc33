import asyncio

from hypothesis import given
from hypothesis import strategies as st

from sandlot.api.previews.messages import CHUNKED, LAST_CHUNK, HttpReader, encode_chunk


class Pieces:
    def __init__(self, data, size):
        self._pieces = (data[at : at + size] for at in range(0, len(data), size))

    async def read(self):
        return next(self._pieces, b"")


@given(st.lists(st.binary(min_size=1, max_size=40), max_size=5), st.integers(1, 200), st.booleans())
async def test_a_body_ends_in_the_same_place_however_the_bytes_are_cut(parts, size, chunked):
    whole = b"".join(parts)
    framing = b"Transfer-Encoding: chunked" if chunked else b"Content-Length: %d" % len(whole)
    body = b"".join(map(encode_chunk, parts)) + LAST_CHUNK if chunked else whole
    reader = HttpReader(
        Pieces(b"PUT /a HTTP/1.1\r\n%b\r\n\r\n%bGET /b HTTP/1.1\r\n\r\n" % (framing, body), size)
    )
    first = await reader.request()
    assert b"".join([data async for data in reader.body(first.length)]) == whole
    assert (await reader.request()).target == "/b"


async def test_a_flood_of_tiny_chunks_lets_other_work_run():
    reader, ran = HttpReader(Pieces(encode_chunk(b"x") * 1000 + LAST_CHUNK, 1 << 20)), []
    asyncio.get_running_loop().call_soon(ran.append, True)
    assert [bool(ran) async for _ in reader.body(CHUNKED)].index(True) < 100
