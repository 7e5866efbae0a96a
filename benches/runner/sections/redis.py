"""The latency that clients see of a real Redis with a large data set and a module that leaks."""

import shutil

from ..bench import Bench, Job
from ..report import Report, cell
from ..tools import BENCHES, CGC, GLIBC, compile_c, missing_packages

NAME = "redis_latency"
VALUE_BYTES = 200
KEYS_PER_MIB = 3300
# The module then leaks a little more than the data's size, so that every way of marking collects.
REQUESTS_PER_MIB = 1500
FIGURES = {
    "median_ms": "Median, ms",
    "tail_ms": "99.9th percentile",
    "longest_ms": "Longest",
    "requests_per_second": "Requests a second",
    "collections": "Collections",
    "filled_mib": "MiB when filled",
    "server_mib": "Peak MiB",
}


def check_installed(_: Bench) -> None:
    if not shutil.which("redis-server") or not shutil.which("redis-benchmark"):
        raise missing_packages(["redis-server"])


def run(bench: Bench, report: Report) -> None:
    source = BENCHES / "probes/redis_module.c"
    module = compile_c(bench.directory / "redis_module.so", [source], "-shared", "-fPIC")
    keys, requests = KEYS_PER_MIB * bench.live_mib, REQUESTS_PER_MIB * bench.live_mib
    arguments = [BENCHES / "probes/redis.sh", module, keys, VALUE_BYTES, requests]
    command = ["bash", *map(str, arguments)]
    jobs = {
        "As shipped": Job(GLIBC, command, preloads_itself=True),
        CGC: Job(CGC, command, preloads_itself=True),
        "`CGC_MARKING=stopped`": Job(
            CGC, command, {"CGC_MARKING": "stopped"}, preloads_itself=True
        ),
    }
    results = bench.measure(NAME, jobs, bench.few_runs)
    rows = [[name, *(cell(result, it) for it in FIGURES)] for name, result in results.items()]
    method = (
        f"`redis-benchmark` sends {requests:,} `SET`s of {VALUE_BYTES} bytes from 50 clients, to "
        f"random ones of {keys:,} keys. A module leaks 760 bytes for each, also in a pipelined "
        "warm-up of half as many again. As shipped, nothing is preloaded and the leak stays; "
        "Debian's build then allocates with jemalloc."
    )
    report.table("Redis", method, ["", *FIGURES.values()], rows)
