"""Draws time and peak memory relative to glibc as an SVG dot plot: a row for each workload, a mark
for each allocator, and logarithmic axes, on which half is as far from 1 as double."""

import itertools
import math
from collections.abc import Mapping
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from .tools import CGC

LABEL_WIDTH, PANEL_WIDTH, GAP, ROW_HEIGHT, TOP = 165, 320, 45, 20, 84
PANELS = ("Time", "Peak memory")
INK, GRID, CGC_COLOR = "#1f2328", "#d8dee4", "#0072b2"
# Told apart by shape as well as by colour.
PEER_MARKS = (
    ("#d55e00", "M0,-5L5,4H-5Z"),
    ("#009e73", "M-4,-4H4V4H-4Z"),
    ("#a0529c", "M0,-5L5,0L0,5L-5,0Z"),
    ("#59636e", "M0,5L5,-4H-5Z"),
)

Rows = Mapping[str, Mapping[str, tuple[float, float]]]


def draw(rows: Rows) -> str:
    width, height = LABEL_WIDTH + 2 * (PANEL_WIDTH + GAP), TOP + len(rows) * ROW_HEIGHT + 12
    svg = Element("svg", xmlns="http://www.w3.org/2000/svg", viewBox=f"0 0 {width} {height}")
    svg.attrib |= {"width": str(width), "font-family": "sans-serif", "font-size": "12", "fill": INK}
    _add(svg, "title", "Time and peak memory as multiples of glibc's; further left is better")
    _add(svg, "rect", width=width, height=height, fill="#fff")

    peers = list(dict.fromkeys(name for row in rows.values() for name in row if name != CGC))
    for index, allocator in enumerate([CGC, *peers]):
        _mark(svg, allocator, peers, LABEL_WIDTH + 110 * index, 18)
        _add(svg, "text", allocator, x=LABEL_WIDTH + 110 * index + 10, y=22)
    for index, name in enumerate(rows):
        if index % 2 == 0:
            y = TOP + index * ROW_HEIGHT
            _add(svg, "rect", y=y, width=width, height=ROW_HEIGHT, fill="#f6f8fa")
        _add(svg, "text", name, x=10, y=_middle(index) + 4)
    for panel in range(len(PANELS)):
        _panel(svg, rows, peers, panel)
    ElementTree.indent(svg)
    return ElementTree.tostring(svg, encoding="unicode") + "\n"


def _panel(svg: Element, rows: Rows, peers: list[str], panel: int) -> None:
    left = LABEL_WIDTH + panel * (PANEL_WIDTH + GAP)
    powers = [math.log2(pair[panel]) for row in rows.values() for pair in row.values()]
    low, high = math.floor(min(-1, *powers)), math.ceil(max(1, *powers))

    def x_of(power: float) -> float:
        return round(left + (power - low) / (high - low) * PANEL_WIDTH, 1)

    title = f"{PANELS[panel]}, as a multiple of glibc's (left is better)"
    _add(svg, "text", title, x=left + PANEL_WIDTH / 2, y=52, text_anchor="middle", font_weight=600)
    bottom = TOP + len(rows) * ROW_HEIGHT
    for power in range(low, high + 1):
        x, label = x_of(power), f"{2**power}" if power >= 0 else f"1/{2**-power}"
        _add(svg, "line", x1=x, x2=x, y1=TOP - 4, y2=bottom, stroke=GRID if power else INK)
        _add(svg, "text", label, x=x, y=TOP - 10, text_anchor="middle")
    for index, row in enumerate(rows.values()):
        for allocator, pair in row.items():
            _mark(svg, allocator, peers, x_of(math.log2(pair[panel])), _middle(index))


def _mark(svg: Element, allocator: str, peers: list[str], x: float, y: float) -> None:
    if allocator == CGC:
        _add(svg, "circle", cx=x, cy=y, r=4.5, fill=CGC_COLOR)
        return
    color, shape = dict(zip(peers, itertools.cycle(PEER_MARKS)))[allocator]
    place = f"translate({x},{y})"
    _add(svg, "path", d=shape, transform=place, fill="none", stroke=color, stroke_width=1.5)


def _middle(row: int) -> float:
    return TOP + (row + 0.5) * ROW_HEIGHT


def _add(svg: Element, tag: str, text: str | None = None, **attributes: str | float) -> None:
    named = {name.replace("_", "-"): str(value) for name, value in attributes.items()}
    ElementTree.SubElement(svg, tag, named).text = text
