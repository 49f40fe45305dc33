"""A fuzz target passes arbitrary bytes to a parser, and raises if the parser breaks an invariant."""

import asyncio
from collections.abc import Callable
from contextlib import closing
from typing import NamedTuple


class Target(NamedTuple):
    run: Callable[[bytes], None]
    samples: list[bytes]  # good input, to damage
    words: list[bytes]  # what means something to the parser


TARGETS = {}


def target(*samples, words=()):
    def encoded(each):
        return each.encode() if isinstance(each, str) else each

    def register(check):
        def on_a_loop(data):
            with closing(asyncio.new_event_loop()) as loop:
                loop.run_until_complete(asyncio.wait_for(check(data), 60))

        run = on_a_loop if asyncio.iscoroutinefunction(check) else check
        TARGETS[check.__name__] = Target(run, [*map(encoded, samples)], [*map(encoded, words)])
        return check

    return register


def load():
    from tests.fuzz.targets import frames, texts, traffic  # noqa: F401

    return TARGETS


def split_chunks(data):
    """Split data into chunks as a network might. The data itself determines the chunk size."""
    size = max(sum(data[-2:]) % 61 + 1, len(data) // 200)
    return [data[at : at + size] for at in range(0, len(data), size)]
