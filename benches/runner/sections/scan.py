"""What `cgc scan` costs, on a heap of small blocks and on one ten times as large."""

import json
import os
import subprocess

from ..bench import Bench, Job, Result
from ..report import Report, cell, ratio
from ..tools import CGC, SetupError
from .leaks import command

# The shape of probes/scanned.c, and its size in multiples of --live.
HEAPS = {
    "scan_list": ("list", 1),
    "scan_shuffled": ("shuffled", 1),
    "scan_graph": ("graph", 1),
    "scan_tenfold": ("list", 10),
}
SECONDS_PER_GIB, MIB_PER_GIB = 10, 300


def check_installed(bench: Bench) -> None:
    if not command(bench).is_file():
        raise SetupError(f"no command at {command(bench)}; run make")


def run(bench: Bench, report: Report) -> None:
    machine_mib = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") >> 20
    rows, seconds, peaks = [], {}, {}
    for name in filter(bench.chosen, HEAPS):
        shape, multiple = HEAPS[name]
        mebibytes = multiple * bench.live_mib
        if 1.6 * mebibytes > machine_mib:
            report.not_measured(f"Scanning {mebibytes} MiB", "as for less", "too little memory")
            continue
        result = _scan(bench, name, shape, mebibytes)
        seconds[name] = ratio(result.median("seconds"), mebibytes / 1024)
        peaks[name] = ratio(result.median("peak_mib"), mebibytes / 1024)
        rows.append([shape, str(mebibytes), cell(result, "seconds", "cpu_seconds", "peak_mib")])
    report.each_at_most("Scanning, time for each GiB", seconds, SECONDS_PER_GIB, "s")
    report.each_at_most("Scanning, memory for each GiB", peaks, MIB_PER_GIB, "MiB")
    method = (
        "Wall seconds / processor seconds / peak resident MiB of `cgc scan`, on a process in which "
        "half of the blocks are lost."
    )
    report.table("Scanning", method, ["Shape", "Heap, MiB", "Cost"], rows)


def _scan(bench: Bench, name: str, shape: str, mebibytes: int) -> Result:
    words = [bench.program("probes/scanned.c"), shape, str(mebibytes)]
    with subprocess.Popen(words, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as probe:
        line = probe.stdout.readline() if probe.stdout else b""
        if not line:
            raise SetupError(f"could not make a heap of {mebibytes} MiB")
        job = Job(
            CGC, [str(command(bench)), "scan", "--json", str(probe.pid)], preloads_itself=True
        )
        result = bench.measure(name, {CGC: job}, bench.few_runs, probe=False)[CGC]
    for output in result.outputs:
        if abs(json.loads(output)["unreachable_bytes"] / int(line) - 1) > 0.01:
            result.failure = "wrong answer"
            bench.failures.append((CGC, f"{name}: {result.failure}"))
    return result
