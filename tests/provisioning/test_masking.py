from hypothesis import given
from hypothesis import strategies as st

from sandlot.core.provisioning.masking import MaskedTail
from sandlot.model.guest import Chunk, OutputStream


def quoted(secrets, *pieces):
    last = MaskedTail(secrets)
    for piece in pieces:
        last.add(Chunk(0, OutputStream.STDOUT, piece))
    return str(last)


@given(st.text("ABCÉ", min_size=1, max_size=40), st.integers(900, 1100), st.integers(0, 100))
def test_no_part_of_a_secret_shows_wherever_the_chunks_and_the_quote_are_cut(secret, after, cut):
    output = f"before {secret}{'.' * after}".encode()
    assert set(quoted([secret], output[:cut], output[cut:])) <= set("before *.")


def test_secrets_that_overlap_or_are_coloured_are_masked():
    assert quoted(["abcd", "cdef"], b"<abcdef> \x1b[1mab\x1b[0mcd\r\n") == "<***> ***"
