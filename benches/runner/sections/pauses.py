"""The longest stall that a leaking program sees, on a large heap of randomly linked nodes."""

from ..bench import Bench
from ..report import Report, cell, ratio
from ..tools import BOEHM, CGC, MANUAL

# MiB live, at the default scale.
SIZES = {"small_pause": 100, "large_pause": 1000}


def run(bench: Bench, report: Report) -> None:
    collectors = [allocator for allocator in bench.allocators if allocator not in MANUAL]
    rows = []
    for name in filter(bench.chosen, SIZES):
        mebibytes = SIZES[name] * bench.live_mib // 1024
        command = [bench.program("probes/pause.c"), str(mebibytes)]
        results = bench.measure(name, {each: bench.job(each, command) for each in collectors})
        cells = (cell(result, "stall_ms", "seconds", "peak_mib") for result in results.values())
        rows.append([f"{mebibytes} MiB", *cells])
        if BOEHM in results:
            share = ratio(results[CGC].median("stall_ms"), results[BOEHM].median("stall_ms"))
            report.at_most(f"Longest stall, {mebibytes} MiB live", share, 0.333, "× Boehm")
    method = (
        "Longest stall in ms / wall seconds / peak resident MiB of a program that keeps randomly "
        "linked nodes live and leaks three times as much."
    )
    report.table("Pauses", method, ["Live", *collectors], rows)
