"""Draws the performance page's SVG chart: a bar for each median and a whisker to its p99, on a log axis."""

import math
from html import escape

from benchmarks.stats import Timings, format_number

_COLOURS = "#0b7a5c", "#c2571a", "#8a94a0", "#c3c9d0"
_WIDTH, _LEFT, _RIGHT, _TOP = 860, 250, 60, 44
_BAR, _GAP = 13, 14


def draw(rows: dict[str, dict[str, Timings]]) -> str:
    """Return the SVG. `rows` maps each step's name to its timings by engine."""
    engines = list(next(iter(rows.values())))
    decades = math.ceil(math.log10(max(times.p99 for row in rows.values() for times in row.values())))
    row_height = _BAR * len(engines) + _GAP
    bottom = _TOP + row_height * len(rows)

    def x(milliseconds: float) -> int:
        return round(_LEFT + (_WIDTH - _LEFT - _RIGHT) * math.log10(max(milliseconds, 1)) / decades)

    parts = [_rect(0, 0, _WIDTH, bottom + 30, "#fff")]
    for power in range(decades + 1):
        parts += [_rect(x(10**power), _TOP - 6, 1, bottom - _TOP, "#e4e7eb")]
        parts += [_text(x(10**power), bottom + 12, _duration(10**power), "middle")]
    for index, (engine, colour) in enumerate(zip(engines, _COLOURS, strict=True)):
        parts += [_rect(_LEFT + 130 * index, 13, 12, 12, colour), _text(_LEFT + 130 * index + 17, 23, engine)]
    parts += [_text(_LEFT - 10, 23, "Bar: median. Whisker: p99.", "end")]
    for index, (step, row) in enumerate(rows.items()):
        top = _TOP + index * row_height
        parts += [_text(_LEFT - 10, top + (row_height - _GAP) // 2 + 3, step, "end")]
        for line, (times, colour) in enumerate(zip(row.values(), _COLOURS, strict=True)):
            y, median_x, p99_x = top + line * _BAR, x(times.median), x(times.p99)
            parts += [
                _rect(_LEFT, y, median_x - _LEFT, _BAR - 2, colour),
                _rect(median_x, y + 5, p99_x - median_x, 1, colour),
            ]
            parts += [_rect(p99_x, y + 2, 1, 7, colour), _text(p99_x + 6, y + 10, _duration(times.median))]
    size = f'width="{_WIDTH}" height="{bottom + 30}"'
    head = f'<svg xmlns="http://www.w3.org/2000/svg" {size} font-family="sans-serif" font-size="11">'
    return "\n".join([head, *parts, "</svg>\n"])


def _duration(milliseconds: float) -> str:
    number, unit = (milliseconds / 1000, "s") if milliseconds >= 1000 else (milliseconds, "ms")
    return f"{format_number(number).removesuffix('.0')} {unit}"


def _rect(x: int, y: int, width: int, height: int, colour: str) -> str:
    return f'<rect x="{x}" y="{y}" width="{width}" height="{height}" fill="{colour}"/>'


def _text(x: int, y: int, text: str, anchor: str = "start") -> str:
    return f'<text x="{x}" y="{y}" text-anchor="{anchor}" fill="#222">{escape(text)}</text>'
