"""C++ programs, whose `new` and `delete` each allocator but glibc and Boehm serves directly."""

import shutil

from ..bench import Bench
from ..report import Report, cell
from ..tools import missing_packages

NAMES = ("objects", "arrays", "containers", "threads")


def check_installed(_: Bench) -> None:
    if not shutil.which("g++"):
        raise missing_packages(["g++"])


def run(bench: Bench, report: Report) -> None:
    rows = []
    for name in filter(bench.chosen, NAMES):
        command = [bench.program("probes/operators.cc"), name]
        jobs = {allocator: bench.job(allocator, command) for allocator in bench.allocators}
        results = bench.measure(name, jobs, probe=False)
        rows.append([f"`{name}`", *(cell(it, "seconds", "peak_mib") for it in results.values())])
    report.table("C++", "Seconds / peak resident MiB.", ["", *bench.allocators], rows)
