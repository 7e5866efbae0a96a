"""What two settings cost: sparing, which is on by default, and quarantine, which is not."""

from ..bench import Bench, Job
from ..report import Report
from ..tools import CGC, GLIBC
from . import programs
from .workloads import CORE, LEAK, Grid, tabulate, unsparing

UNSPARING = "`CGC_SPARE=0`"
DEFAULT = "default"


def sparing(bench: Bench, report: Report) -> None:
    for kind, prefix in (("freeing", ""), ("leaking", LEAK)):
        grid: Grid = {}
        for name in filter(bench.chosen, (prefix + name for name in CORE)):
            command = [bench.program("workloads"), name]
            jobs = {UNSPARING: unsparing(command), CGC: Job(CGC, command)}
            grid[name] = bench.recall_or_measure(f"{name} and sparing", jobs)
        method = "Wall seconds / peak resident MiB, without sparing and by default."
        tabulate(report, f"Sparing in {kind} workloads", method, grid)


def quarantine(bench: Bench, report: Report) -> None:
    grid: Grid = {}
    for name in filter(bench.chosen, programs.names()):
        jobs = {GLIBC: programs.job(GLIBC, name)} if GLIBC in bench.allocators else {}
        jobs |= {DEFAULT: programs.job(CGC, name), CGC: programs.in_quarantine(name)}
        grid[name] = bench.recall_or_measure(f"{name} in quarantine", jobs)
    method = (
        "Wall seconds / peak resident MiB of the largest process. "
        "The last column is cgc with `CGC_FREE=quarantine`, and the one before it cgc by default."
    )
    tabulate(report, "Real programs in quarantine", method, grid)
