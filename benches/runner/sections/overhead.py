"""What the library costs a program apart from allocation: at start-up, and in reads and writes."""

from ..bench import Bench, Job
from ..report import Figure, Report, cell, number, ratio
from ..tools import CGC, GLIBC

CHANNELS = ("pipe", "socket", "file")
MESSAGE_BYTES = (8, 200, 4096)
STARTS_PER_RUN = 100
# A difference below this is noise on a quiet machine.
UNMEASURABLE = 1.05


def startup(bench: Bench, report: Report) -> None:
    runs = STARTS_PER_RUN * bench.runs
    jobs = {allocator: Job(allocator, ["/bin/true"]) for allocator in bench.allocators}
    results = bench.measure("start-up", jobs, runs, probe=False)
    rows = []
    for label, figure, scale, limit, unit in (
        ("time", "seconds", 1000, 0.3, "ms"),
        ("peak memory", "peak_mib", 1, 1, "MiB"),
    ):
        medians = {allocator: result.median(figure) for allocator, result in results.items()}
        values = {allocator: median and median * scale for allocator, median in medians.items()}
        rows.append([f"{label.capitalize()}, {unit}", *map(number, values.values())])
        if GLIBC in values:
            added = _difference(values[CGC], values[GLIBC])
            report.at_most(f"Start-up, {label} added", added, limit, unit)
    method = f"`/bin/true` from `fork` to `wait`, median of {runs} runs."
    report.table("Start-up", method, ["", *results], rows)


def io(bench: Bench, report: Report) -> None:
    rows, slowdowns = [], {}
    for channel in filter(bench.chosen, CHANNELS):
        for size in MESSAGE_BYTES:
            name = f"{channel}, {size} bytes"
            command = [bench.program("probes/io.c"), channel, str(size)]
            jobs = {each: Job(each, command) for each in (GLIBC, CGC) if each in bench.allocators}
            results = bench.measure(name, jobs, 3 * bench.runs)
            rows.append([name, *(cell(result, "round_ns") for result in results.values())])
            if GLIBC in results:
                slowdowns[name] = ratio(
                    *(results[each].median("round_ns") for each in (CGC, GLIBC))
                )
    report.each_at_most("Small reads and writes, time of each", slowdowns, UNMEASURABLE, "× glibc")
    method = f"Nanoseconds to write a message and read it back, median of {3 * bench.runs} runs."
    report.table("Small reads and writes", method, ["", *results], rows)


def _difference(value: Figure, base: Figure) -> Figure:
    return None if value is None or base is None else value - base
