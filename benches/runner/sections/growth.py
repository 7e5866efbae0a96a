"""Whether costs stay level in a process with ten times the live data, threads or mappings."""

from .. import machine
from ..bench import Bench, Job
from ..report import Report, cell, ratio
from ..tools import CGC

# What is counted, and the smaller count; that of `live` is the --live option.
DIMENSIONS = {
    "live_data": ("live", "MiB live", None),
    "thread_count": ("threads", "threads", 100),
    "mapping_count": ("mappings", "mappings", 2000),
}
FIGURES = {"allocation_ns": "allocation", "collection_us": "collection"}
# Leaves room for cache and TLB misses; a cost that grew with size would be near 10.
LEVEL = 1.5
# The probe allocates 1.5 times what it keeps, and the tables need some more.
MEMORY_PER_LIVE = 1.7


def run(bench: Bench, report: Report) -> None:
    rows = []
    for name in filter(bench.chosen, DIMENSIONS):
        dimension, unit, count = DIMENSIONS[name]
        small = count or bench.live_mib
        large = 10 * small
        measure = f"Cost at {large:,} against {small:,} {unit}"
        needed_mib = 0 if count else MEMORY_PER_LIVE * large
        if needed_mib > machine.memory_mib("MemAvailable"):
            why = f"needs {needed_mib / 1024:.0f} GiB of free memory; lower --live"
            report.not_measured(measure, f"at most {LEVEL} ×", why)
            continue

        probe = bench.program("probes/growth.c")
        jobs = {size: Job(CGC, [probe, dimension, str(size)]) for size in (small, large)}
        results = bench.measure(name, jobs, bench.runs if count else bench.few_runs)
        for size, result in results.items():
            figures = (cell(result, figure) for figure in (*FIGURES, "peak_mib"))
            rows.append([f"{size:,} {unit}", *figures])
        rises = {
            label: ratio(results[large].median(figure), results[small].median(figure))
            for figure, label in FIGURES.items()
        }
        report.each_at_most(measure, rises, LEVEL, "×")
    method = (
        "A leaking program under cgc. The time of an allocation includes the collections that it "
        "causes. That of a collection is one `cgc_collect` divided by the MiB, threads or mappings. "
        "The rows for live data get a third as many runs."
    )
    report.table("Growth", method, ["", "Allocation, ns", "Collection, µs each", "Peak MiB"], rows)
