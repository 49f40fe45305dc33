"""Collecting all that a run did, within limits."""

import time
from collections.abc import AsyncIterator

from sandlot.model.interpreter import Display, Ended, Execution, Happening, Printed, Raised

_MAX_PRINTED = 16 << 20  # bytes of stdout, and of stderr
_MAX_WEIGHT = 64 << 20  # of the results together
_MAX_RESULTS = 1000


async def collect(happenings: AsyncIterator[tuple[Happening, int] | None], began: float) -> Execution:
    printed = {"stdout": bytearray(), "stderr": bytearray()}
    results: list[Display] = []
    error, end, room, truncated = None, Ended("end"), _MAX_WEIGHT, False
    async for each in happenings:
        match each:
            case Printed(stream, text), _:
                data, left = text.encode(), _MAX_PRINTED - len(printed[stream])
                printed[stream] += data[:left]
                truncated = truncated or len(data) > left
            case Display() as result, weight if weight <= room and len(results) < _MAX_RESULTS:
                results.append(result)
                room -= weight
            case Display(), _:
                truncated = True
            case Raised() as raised, _:
                error, truncated = raised, truncated or raised.truncated
            case Ended() as ended, _:
                end = ended
    stdout, stderr = (data.decode(errors="ignore") for data in printed.values())
    return Execution(stdout, stderr, results, error, end, truncated, time.monotonic() - began)
