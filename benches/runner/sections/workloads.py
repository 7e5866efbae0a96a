"""Time and peak memory of the allocation workloads, each freeing and leaking."""

import shutil
from collections.abc import Sequence

from ..bench import Bench, Job, Result
from ..report import Figure, Report, cell, geometric_mean, number, ratio
from ..tools import ASIDE, BOEHM, CGC, GLIBC, MANUAL, MIMALLOC, missing_packages

CORE = ("trees", "slots", "big_heap", "threads", "handoff", "buffers")
FURTHER = (
    "many_threads",
    "short_threads",
    "queue",
    "false_sharing",
    "medium_objects",
    "large_objects",
    "shifting_sizes",
)
LEAK = "leak_"
JQ_LEAK = "jq_leak"
JQ_PROGRAM = 'last(range(5000000)|"x"|ltrimstr(1))'

# By workload, then by allocator.
Grid = dict[str, dict[str, Result]]

FREEING_METHOD = "Wall seconds / peak resident MiB."
LEAKING_METHOD = (
    f"{FREEING_METHOD} An allocator that does not collect runs the twin that frees, "
    "which is what fixing every leak by hand would give."
)


def with_twins(names: Sequence[str]) -> list[str]:
    return [*names, *(LEAK + name for name in names)]


def check_installed(bench: Bench) -> None:
    if bench.chosen(JQ_LEAK) and not shutil.which("jq"):
        raise missing_packages(["jq"])


def unsparing(command: Sequence[str]) -> Job:
    return Job(CGC, command, {"CGC_SPARE": "0"}, is_aside=True)


def core(bench: Bench, report: Report) -> None:
    freeing, leaking = _measure(bench, report, CORE, "workloads")
    if freeing and MIMALLOC in bench.allocators:
        report.at_most("Freeing, time", mean_ratio(freeing, MIMALLOC), 1.10, "× mimalloc")
    if freeing and GLIBC in bench.allocators:
        report.each_at_most("Freeing, time of each", ratios(freeing, GLIBC), 1, "× glibc")
        _judge_memory(report, "Freeing", freeing, 1.15, 8)
    if leaking and BOEHM in bench.allocators:
        report.at_most("Leaking, time", mean_ratio(leaking, BOEHM), 0.55, "× Boehm")
        memory = mean_ratio(leaking, BOEHM, "peak_mib")
        report.at_most("Leaking, peak memory", memory, 1.6, "× Boehm")
        report.each_at_most("Leaking, time of each", ratios(leaking, BOEHM), 1, "× Boehm")
    if leaking and GLIBC in bench.allocators:
        report.at_most("Leaking, time", mean_ratio(leaking, GLIBC), 1, "× glibc freeing")
        _judge_memory(report, "Leaking", leaking, 2, 16)
    if bench.chosen(JQ_LEAK):
        _jq_leak(bench, report)


def _jq_leak(bench: Bench, report: Report) -> None:
    allocators = [each for each in bench.allocators if each == GLIBC or each not in MANUAL]
    jobs = {each: bench.job(each, ["jq", "-n", JQ_PROGRAM]) for each in allocators}
    results = bench.measure(JQ_LEAK, jobs, probe=False)
    report.at_most("jq's leak, peak memory", results[CGC].median("peak_mib"), 12, "MiB")
    row = ["jq", *(cell(result, "seconds", "peak_mib") for result in results.values())]
    method = f"{FREEING_METHOD} `jq -n '{JQ_PROGRAM}'` leaks in jq 1.6."
    report.table("A real leak", method, ["", *allocators], [row])


def further(bench: Bench, report: Report) -> None:
    freeing, _ = _measure(bench, report, FURTHER, "workloads beyond the core")
    if "shifting_sizes" in freeing and MIMALLOC in bench.allocators:
        peak = ratios(freeing, MIMALLOC, "peak_mib")["shifting_sizes"]
        report.at_most("`shifting_sizes`, peak memory", peak, 1, "× mimalloc")


def ratios(grid: Grid, peer: str, figure: str = "seconds") -> dict[str, Figure]:
    return {
        name: ratio(row[CGC].median(figure), row[peer].median(figure)) for name, row in grid.items()
    }


def mean_ratio(grid: Grid, peer: str, figure: str = "seconds") -> Figure:
    return geometric_mean(ratios(grid, peer, figure).values())


def tabulate(report: Report, title: str, method: str, grid: Grid) -> None:
    if not grid:
        return
    allocators = list(next(iter(grid.values())))
    figures = ("seconds", "peak_mib")
    rows = [
        [f"`{name}`", *(cell(result, *figures) for result in row.values())]
        for name, row in grid.items()
    ]
    means = [
        " / ".join(number(mean_ratio(grid, peer, figure)) for figure in figures)
        for peer in allocators[:-1]
    ]
    if means:
        rows.append(["cgc ÷ this, geometric mean", *means, ""])
    report.table(title, method, ["", *allocators], rows)


def _measure(bench: Bench, report: Report, names: Sequence[str], title: str) -> tuple[Grid, Grid]:
    binary = bench.program("workloads")
    freeing: Grid = {}
    leaking: Grid = {}
    for name in names:
        twins = [twin for twin in (name, LEAK + name) if bench.chosen(twin)]
        if not twins:
            continue
        runs = {
            twin: [
                (allocator, name if allocator in MANUAL else twin) for allocator in bench.allocators
            ]
            for twin in twins
        }
        judges = [(MIMALLOC, name), (BOEHM, LEAK + name)] if name in CORE else []
        jobs = {
            run: Job(run[0], [binary, run[1]], is_aside=run[0] in ASIDE and run not in judges)
            for twin in twins
            for run in runs[twin]
        }
        if name in CORE and "sparing" in bench.sections:
            jobs |= {("unsparing", twin): unsparing([binary, twin]) for twin in twins}
        results = bench.measure(" and ".join(twins), jobs, probe=False)
        for twin in twins:
            grid = freeing if twin == name else leaking
            grid[twin] = {run[0]: results[run] for run in runs[twin]}
    tabulate(report, f"Freeing {title}", FREEING_METHOD, freeing)
    tabulate(report, f"Leaking {title}", LEAKING_METHOD, leaking)
    if GLIBC in bench.allocators:
        for name, row in (freeing | leaking).items():
            report.relative[name] = _relative_to_glibc(row, leaks=name in leaking)
    return freeing, leaking


def _relative_to_glibc(row: dict[str, Result], *, leaks: bool) -> dict[str, tuple[float, float]]:
    relative = {}
    for allocator, result in row.items():
        time = ratio(result.median("seconds"), row[GLIBC].median("seconds"))
        memory = ratio(result.median("peak_mib"), row[GLIBC].median("peak_mib"))
        if time and memory and allocator != GLIBC and not (leaks and allocator in MANUAL):
            relative[allocator] = (time, memory)
    return relative


def _judge_memory(report: Report, kind: str, grid: Grid, factor: float, slack_mib: int) -> None:
    shares = {}
    for name, row in grid.items():
        glibc = row[GLIBC].median("peak_mib")
        shares[name] = ratio(row[CGC].median("peak_mib"), glibc and factor * glibc + slack_mib)
    measure = f"{kind}, peak memory of each (allowed: {factor:g} × glibc + {slack_mib} MiB)"
    report.each_at_most(measure, shares, 1, "× allowed")
