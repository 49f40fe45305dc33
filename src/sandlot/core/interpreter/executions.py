"""Collects a code execution's events into one result, within size limits."""

import time
from collections.abc import AsyncIterator

from sandlot.model.interpreter import (
    DisplayData,
    Execution,
    ExecutionEnd,
    ExecutionError,
    ExecutionEvent,
    StreamOutput,
)

_MAX_OUTPUT_BYTES = 16 << 20  # each of stdout and stderr
_MAX_RESULT_BYTES = 64 << 20  # of the results together
_MAX_RESULTS = 1000


async def collect(events: AsyncIterator[tuple[ExecutionEvent, int] | None], began: float) -> Execution:
    printed = {"stdout": bytearray(), "stderr": bytearray()}
    results: list[DisplayData] = []
    error, end, remaining, truncated = None, ExecutionEnd("end"), _MAX_RESULT_BYTES, False
    async for event in events:
        match event:
            case StreamOutput(stream, text), _:
                data, left = text.encode(), _MAX_OUTPUT_BYTES - len(printed[stream])
                printed[stream] += data[:left]
                truncated = truncated or len(data) > left
            case DisplayData() as result, weight if weight <= remaining and len(results) < _MAX_RESULTS:
                results.append(result)
                remaining -= weight
            case DisplayData(), _:
                truncated = True
            case ExecutionError() as raised, _:
                error, truncated = raised, truncated or raised.truncated
            case ExecutionEnd() as ended, _:
                end = ended
    stdout, stderr = (data.decode(errors="ignore") for data in printed.values())
    return Execution(stdout, stderr, results, error, end, truncated, time.monotonic() - began)
