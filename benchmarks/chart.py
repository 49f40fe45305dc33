"""The chart on the performance page: a bar to each median and a whisker to its p99, on a logarithmic axis."""

import math
from html import escape

from benchmarks.stats import Timings, format_number

_COLOURS = "#0b7a5c", "#c2571a", "#8a94a0", "#c3c9d0"
_WIDTH, _LEFT, _RIGHT, _TOP = 860, 250, 60, 44
_BAR, _GAP = 13, 14


def draw(rows: dict[str, dict[str, Timings]]) -> str:
    """`rows` has the times of each measure, by engine."""
    engines = list(next(iter(rows.values())))
    decades = math.ceil(math.log10(max(times.p99 for row in rows.values() for times in row.values())))
    pitch = _BAR * len(engines) + _GAP
    bottom = _TOP + pitch * len(rows)

    def x(milliseconds: float) -> int:
        return round(_LEFT + (_WIDTH - _LEFT - _RIGHT) * math.log10(max(milliseconds, 1)) / decades)

    parts = [_box(0, 0, _WIDTH, bottom + 30, "#fff")]
    for power in range(decades + 1):
        parts += [_box(x(10**power), _TOP - 6, 1, bottom - _TOP, "#e4e7eb")]
        parts += [_text(x(10**power), bottom + 12, _duration(10**power), "middle")]
    for place, (engine, colour) in enumerate(zip(engines, _COLOURS, strict=True)):
        parts += [_box(_LEFT + 130 * place, 13, 12, 12, colour), _text(_LEFT + 130 * place + 17, 23, engine)]
    parts += [_text(_LEFT - 10, 23, "Bar: median. Whisker: p99.", "end")]
    for place, (measure, row) in enumerate(rows.items()):
        top = _TOP + place * pitch
        parts += [_text(_LEFT - 10, top + (pitch - _GAP) // 2 + 3, measure, "end")]
        for line, (times, colour) in enumerate(zip(row.values(), _COLOURS, strict=True)):
            y, end, far = top + line * _BAR, x(times.median), x(times.p99)
            parts += [_box(_LEFT, y, end - _LEFT, _BAR - 2, colour), _box(end, y + 5, far - end, 1, colour)]
            parts += [_box(far, y + 2, 1, 7, colour), _text(far + 6, y + 10, _duration(times.median))]
    size = f'width="{_WIDTH}" height="{bottom + 30}"'
    head = f'<svg xmlns="http://www.w3.org/2000/svg" {size} font-family="sans-serif" font-size="11">'
    return "\n".join([head, *parts, "</svg>\n"])


def _duration(milliseconds: float) -> str:
    number, unit = (milliseconds / 1000, "s") if milliseconds >= 1000 else (milliseconds, "ms")
    return f"{format_number(number).removesuffix('.0')} {unit}"


def _box(x: int, y: int, width: int, height: int, colour: str) -> str:
    return f'<rect x="{x}" y="{y}" width="{width}" height="{height}" fill="{colour}"/>'


def _text(x: int, y: int, text: str, anchor: str = "start") -> str:
    return f'<text x="{x}" y="{y}" text-anchor="{anchor}" fill="#222">{escape(text)}</text>'
