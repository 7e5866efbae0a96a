"""Collects tables and verdicts, and writes them as Markdown."""

import math
import statistics
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

from .bench import Result

# None stands for a figure that is missing because a run failed.
Figure = float | None

MET, MISSED, NOT_MEASURED = "met", "**missed**", "not measured"


@dataclass
class Report:
    verdicts: list[list[str]] = field(default_factory=list)
    tables: list[str] = field(default_factory=list)
    # For the chart: by workload and allocator, time and peak memory as multiples of glibc's.
    relative: dict[str, dict[str, tuple[float, float]]] = field(default_factory=dict)

    def extend(self, other: "Report") -> None:
        self.verdicts += other.verdicts
        self.tables += other.tables
        self.relative |= other.relative

    def table(self, title: str, method: str, header: Sequence[str], rows: list[list[str]]) -> None:
        if rows:
            self.tables.append(f"### {title}\n\n{method}\n\n{_markdown(header, rows, '---:')}")

    def at_most(self, measure: str, value: Figure, limit: float, unit: str, note: str = "") -> None:
        target = f"at most {limit:g} {unit}"
        if value is None:
            self.not_measured(measure, target, "a run failed")
        else:
            self.verdict(measure, target, f"{number(value)} {unit}{note}", met=value <= limit)

    def each_at_most(
        self, measure: str, values: Mapping[str, Figure], limit: float, unit: str
    ) -> None:
        """Judges by the worst of the values, and names all that are over the limit."""
        known = {name: value for name, value in values.items() if value is not None}
        if len(known) < len(values):
            self.at_most(measure, None, limit, unit)
        elif known:
            worst, *rest = sorted(known, key=lambda name: -known[name])
            others = "".join(
                f"; {name} {number(known[name])}" for name in rest if known[name] > limit
            )
            self.at_most(measure, known[worst], limit, unit, f" ({worst}{others})")

    def verdict(self, measure: str, target: str, measured: str, *, met: bool) -> None:
        self.verdicts.append([measure, target, measured, MET if met else MISSED])

    def not_measured(self, measure: str, target: str, why: str) -> None:
        self.verdicts.append([measure, target, why, NOT_MEASURED])

    def markdown(self, conditions: str, failures: list[tuple[str, str]]) -> str:
        parts = [conditions]
        if self.verdicts:
            header = ["Measure", "Target", "Measured", "Verdict"]
            parts += ["### Targets", _markdown(header, self.verdicts, "---")]
        parts += self.tables
        if failures:
            rows = [list(failure) for failure in failures]
            parts += ["### Failed runs", _markdown(["Allocator", "Failure"], rows, "---")]
        return "\n\n".join(parts) + "\n"


def ratio(value: Figure, base: Figure) -> Figure:
    return None if value is None or not base else value / base


def geometric_mean(values: Iterable[Figure]) -> Figure:
    listed = list(values)
    known = [value for value in listed if value]
    return statistics.geometric_mean(known) if known and known == listed else None


def number(value: Figure) -> str:
    """Three significant digits, and never an exponent."""
    if value is None:
        return "failed"
    if value == 0:
        return "0"
    decimals = min(3, max(0, 2 - math.floor(math.log10(abs(value)))))
    return f"{value:.{decimals}f}"


def cell(result: Result, *figures: str) -> str:
    if result.failure:
        return "failed"
    return " / ".join(number(result.median(figure)) for figure in figures)


def _markdown(header: Sequence[str], rows: list[list[str]], alignment: str) -> str:
    """Padded, so that it reads as well in a terminal."""
    cells = [[text.replace("|", "\\|") for text in row] for row in [list(header), *rows]]
    cells.insert(1, ["---"] + [alignment] * (len(header) - 1))
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    pad = str.rjust if alignment.endswith(":") else str.ljust
    lines = ([row[0].ljust(widths[0]), *map(pad, row[1:], widths[1:])] for row in cells)
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)
