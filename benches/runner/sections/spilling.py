"""What `CGC_SPILL` costs: pauses beside a large cold heap, and the time of a hot one."""

import shutil

from .. import machine
from ..bench import Bench, Job
from ..report import Report, cell, number, ratio
from ..tools import CGC

DIRECTORY = "/var/tmp"
SPILLING = {"CGC_SPILL": DIRECTORY}
# GiB spilled, at the default scale.
COLD = {"spilled_1": 1, "spilled_10": 10}
HOT = {"hot_written": "written", "hot_read": "read"}
NAMES = [*COLD, *HOT, "spilled_in_cgroup"]
BLOCK_BYTES = 240
HOT_MIB = 128
CGROUP_MIB = 256


def run(bench: Bench, report: Report) -> None:
    probe = bench.program("probes/spill.c")
    rows = []

    def measure_cold(name: str, title: str, job: Job) -> None:
        result = bench.measure(name, {name: job}, 1)[name]
        figures = ("spilled_mib", "pause_ms", "longest_ms", "peak_mib", "seconds")
        rows.append([title, *(cell(result, figure) for figure in figures)])

    def cold(mebibytes: int) -> list[str]:
        return [probe, "cold", str(mebibytes), str(BLOCK_BYTES)]

    for name in filter(bench.chosen, COLD):
        mebibytes = COLD[name] * bench.live_mib
        if shutil.disk_usage(DIRECTORY).free >> 20 < 2 * mebibytes:
            report.not_measured(f"Pause, {mebibytes} MiB cold", "", f"needs room in {DIRECTORY}")
        else:
            measure_cold(name, f"{mebibytes} MiB", Job(CGC, cold(mebibytes), SPILLING))
    if bench.chosen("spilled_in_cgroup"):
        title = f"{2 * bench.live_mib} MiB in a cgroup of {CGROUP_MIB} MiB"
        try:
            with machine.memory_cgroup(CGROUP_MIB) as cgroup:
                job = Job(CGC, cold(2 * bench.live_mib), SPILLING, cgroup=cgroup)
                measure_cold("spilled_in_cgroup", title, job)
        except machine.NoCgroup as cause:
            report.not_measured(title, "finishes", str(cause))
    method = (
        f"One run of a program that keeps a list of {BLOCK_BYTES}-byte blocks beside 9 MiB of hot "
        "data. The pause is the median of nine collections at its end. The longest is a review "
        "of the spilled data, which stops a program that grows flat out."
    )
    columns = ["Cold data", "Spilled MiB", "Pause, ms", "Longest, ms", "Peak MiB", "Seconds"]
    report.table("Spilling", method, columns, rows)

    rows = []
    for name in filter(bench.chosen, HOT):
        command = [probe, HOT[name], str(HOT_MIB)]
        jobs = {"off": Job(CGC, command), "on": Job(CGC, command, SPILLING)}
        results = bench.measure(name, jobs)
        on, off = results["on"], results["off"]
        whole, late = (ratio(on.median(it), off.median(it)) for it in ("seconds", "late_seconds"))
        report.at_most(f"Time with CGC_SPILL, a table that is {HOT[name]}", whole, 1.05, "×")
        rows.append([HOT[name].capitalize(), *map(number, [off.median("seconds"), whole, late])])
    method = (
        f"A program builds a table of {HOT_MIB} MiB, and then uses all of it at random. "
        "The ratios compare its time with `CGC_SPILL` to that without."
    )
    columns = ["The table is", "Seconds without", "Ratio, whole run", "Ratio, second half"]
    report.table("Spilling beside hot data", method, columns, rows)
