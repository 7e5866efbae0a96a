"""What two settings cost: sparing, which is on by default, and quarantine, which is not."""

from dataclasses import replace

from ..bench import Bench, Job
from ..report import Report
from ..tools import CGC, GLIBC
from . import programs
from .workloads import CORE, LEAK, Grid, tabulate

UNSPARING = "`CGC_SPARE=0`"
DEFAULT = "default"


def sparing(bench: Bench, report: Report) -> None:
    for kind, prefix in (("freeing", ""), ("leaking", LEAK)):
        grid: Grid = {}
        for name in filter(bench.chosen, (prefix + name for name in CORE)):
            command = [bench.program("workloads"), name]
            jobs = {UNSPARING: Job(CGC, command, {"CGC_SPARE": "0"}), CGC: Job(CGC, command)}
            grid[name] = bench.measure(f"{name} and sparing", jobs, probe=False)
        method = "Wall seconds / peak resident MiB, without sparing and by default."
        tabulate(report, f"Sparing in {kind} workloads", method, grid)


def quarantine(bench: Bench, report: Report) -> None:
    grid: Grid = {}
    for name in filter(bench.chosen, programs.names()):
        default = programs.job(CGC, name)
        jobs = {GLIBC: programs.job(GLIBC, name)} if GLIBC in bench.allocators else {}
        jobs |= {DEFAULT: default, CGC: replace(default, environment={"CGC_FREE": "quarantine"})}
        grid[name] = bench.measure(f"{name} in quarantine", jobs, probe=False)
    method = (
        "Wall seconds / peak resident MiB of the largest process. "
        "The last column is cgc with `CGC_FREE=quarantine`, and the one before it cgc by default."
    )
    tabulate(report, "Real programs in quarantine", method, grid)
