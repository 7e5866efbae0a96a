"""Ordinary patterns of allocation that must cost no more than on glibc."""

from ..bench import Bench, Job
from ..report import Report, cell, ratio
from ..tools import CGC, GLIBC, PEERS

PATTERNS = (
    "idle_buffers",
    "idle_threads",
    "large_buffers",
    "mapped_file_limit",
    "realloc_columns",
    "shared_segment_worker",
    "sparse_calloc",
    "thinned_heap",
)
FACTOR = 1.25
# For each figure: its name, and what is allowed on top of the factor.
FIGURES = {"cpu_seconds": ("processor time", 0.1, "s"), "peak_mib": ("peak memory", 16, "MiB")}


def run(bench: Bench, report: Report) -> None:
    allocators = [each for each in bench.allocators if each == GLIBC or each not in PEERS]
    grid = {}
    for name in filter(bench.chosen, PATTERNS):
        command = [bench.program("probes/costs.c"), name]
        grid[name] = bench.measure(name, {each: Job(each, command) for each in allocators})
    for figure, (label, slack, unit) in FIGURES.items() if GLIBC in allocators else ():
        shares = {}
        for name, row in grid.items():
            glibc = row[GLIBC].median(figure)
            allowed = None if glibc is None else FACTOR * glibc + slack
            shares[name] = ratio(row[CGC].median(figure), allowed)
        measure = f"Ordinary patterns, {label} (allowed: {FACTOR} × glibc + {slack} {unit})"
        report.each_at_most(measure, shares, 1, "× allowed")
    rows = [
        [f"`{name}`", *(cell(result, *FIGURES) for result in row.values())]
        for name, row in grid.items()
    ]
    method = "Processor seconds / peak resident MiB. Where a pattern leaks, it leaks on glibc too."
    report.table("Ordinary patterns", method, ["", *allocators], rows)
