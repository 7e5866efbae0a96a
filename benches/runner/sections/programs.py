"""Real programs, by the scripts of tests/programs, which preload $LIB into the program alone."""

import random
import shutil
from dataclasses import replace
from functools import cache

from ..bench import Bench, Job
from ..report import Report
from ..tools import ASIDE, BOEHM, CGC, GLIBC, TOP, missing_packages
from .workloads import Grid, mean_ratio, ratios, tabulate

# Each program's command and Debian package.
NEEDS = {
    "python": ("/usr/bin/python3", "python3"),
    "perl": ("perl", "perl"),
    "lua": ("lua5.4", "lua5.4"),
    "gawk": ("gawk", "gawk"),
    "jq": ("jq", "jq"),
    "sqlite": ("sqlite3", "sqlite3"),
    "sort": ("sort", "coreutils"),
    "xz": ("xz", "xz-utils"),
    "git": ("git", "git"),
    "bash": ("bash", "bash"),
    "gcc": ("gcc", "gcc"),
    "redis": ("redis-server", "redis-server"),
}

# Polls often, since the waiting is timed too.
PRELUDE = """
set -e -o pipefail
wait_until() { until "$@" &>/dev/null; do sleep 0.005; done; }
source "$0"
"""


def names() -> list[str]:
    return list(NEEDS)


def check_installed(bench: Bench) -> None:
    needs = (NEEDS[name] for name in NEEDS if bench.chosen(name))
    absent = [package for command, package in needs if not shutil.which(command)]
    if absent:
        raise missing_packages(absent)


def job(allocator: str, name: str) -> Job:
    command = ["bash", "-c", PRELUDE, str(TOP / f"tests/programs/{name}.sh")]
    files = {"words.txt": _words()}
    return Job(allocator, command, files=files, preloads_itself=True, is_aside=allocator in ASIDE)


def in_quarantine(name: str) -> Job:
    return replace(job(CGC, name), environment={"CGC_FREE": "quarantine"}, is_aside=True)


def run(bench: Bench, report: Report) -> None:
    allocators = [allocator for allocator in bench.allocators if allocator != BOEHM]
    grid: Grid = {}
    for name in filter(bench.chosen, NEEDS):
        jobs = {each: job(each, name) for each in allocators}
        later = {"in quarantine": in_quarantine(name)} if "quarantine" in bench.sections else {}
        results = bench.measure(name, jobs | later, probe=False)
        grid[name] = {each: results[each] for each in allocators}
    if GLIBC in allocators:
        report.at_most("Real programs, time", mean_ratio(grid, GLIBC), 0.90, "× glibc")
        memory = mean_ratio(grid, GLIBC, "peak_mib")
        report.at_most("Real programs, peak memory", memory, 1.10, "× glibc")
        report.each_at_most("Real programs, time of each", ratios(grid, GLIBC), 1.10, "× glibc")
    method = (
        "Wall seconds / peak resident MiB of the largest process. "
        "The Boehm collector is left out because it cannot run them all."
    )
    tabulate(report, "Real programs", method, grid)


@cache
def _words() -> str:
    draw = random.Random(1).getrandbits
    return "".join(f"{draw(24):x} {draw(16)} w{draw(12)}\n" for _ in range(300_000))
