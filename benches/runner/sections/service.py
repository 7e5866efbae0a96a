"""Services that leak at a steady rate, each beside its fixed twin on glibc."""

import sys
from dataclasses import dataclass

from ..bench import Bench, Job, Result
from ..report import Report, cell, number, ratio
from ..tools import BENCHES, CGC, GLIBC


@dataclass(frozen=True)
class Service:
    place: str
    live_mib: int
    hot_mib: int
    idle_sockets: int
    leak_kib_per_second: int
    seconds: int
    # As shares of the twin's.
    least_requests: float
    most_memory: float


SERVICES = {
    "slow_leak": Service("heap", 1024, 32, 0, 8192, 50, 0.85, 1.25),
    "fast_leak": Service("heap", 1024, 32, 0, 131072, 20, 0.75, 1.95),
    "writes_everywhere": Service("heap", 512, 512, 0, 8192, 30, 0.70, 1.40),
    "small_heap": Service("heap", 64, 8, 0, 1024, 40, 0.85, 1.30),
    "own_pool": Service("pool", 1024, 32, 0, 8192, 25, 0.85, 1.15),
    "shared_segment": Service("shared", 1024, 32, 0, 8192, 25, 0.85, 1.15),
    "idle_sockets": Service("heap", 64, 8, 10000, 8192, 10, 0.85, 1.50),
}
# The other ways of marking, which let the heap grow so far that only the fast leak makes them collect.
OTHER_WAYS = {"fast_leak": ("stopped", "snapshot")}
# A twin's rate and memory are level. To watch its stalls for less time only makes the target stricter.
TWIN_SECONDS = 8
STALL_SLACK_MS = 10
LEAST_HOT_MIB = 4


def run(bench: Bench, report: Report) -> None:
    rows = []
    for name in filter(bench.chosen, SERVICES):
        service = SERVICES[name]
        jobs = {GLIBC: _job(bench, service, GLIBC), CGC: _job(bench, service, CGC)}
        jobs |= {
            way: _job(bench, service, CGC, CGC_MARKING=way) for way in OTHER_WAYS.get(name, ())
        }
        results = bench.measure(name, jobs, bench.few_runs)
        twin = results.pop(GLIBC)
        _judge(report, name, results[CGC], twin)
        for way, result in results.items():
            title = f"`{name}`" if way == CGC else f"`{name}`, `CGC_MARKING={way}`"
            shares = (
                number(_share(result, twin, it)) for it in ("requests_per_second", "serving_mib")
            )
            stalls = (cell(it, "stall_ms") for it in (result, twin))
            rows.append([title, *stalls, *shares, cell(result, "serving_mib")])
    method = (
        "A service that leaks steadily for 10 to 50 seconds, beside its twin that frees, on glibc. "
        "The twin's stall is the machine's own noise. Memory is the peak once it serves."
    )
    columns = ["Longest stall, ms", "The twin's", "Requests ÷ twin", "Memory ÷ twin", "MiB"]
    report.table("Services", method, ["", *columns], rows)


def _job(bench: Bench, service: Service, allocator: str, **settings: str) -> Job:
    def scaled(amount: int, least: int) -> int:
        return max(least, amount * bench.live_mib // 1024)

    is_twin = allocator == GLIBC
    arguments = [
        service.place,
        scaled(service.live_mib, LEAST_HOT_MIB),
        scaled(service.hot_mib, LEAST_HOT_MIB),
        service.idle_sockets,
        service.leak_kib_per_second,
        scaled(TWIN_SECONDS if is_twin else service.seconds, 1),
        *(["fixed"] if is_twin else []),
    ]
    watch = [sys.executable, str(BENCHES / "support/watch_memory.py")]
    command = [*watch, bench.program("probes/steady_leak.c"), *map(str, arguments)]
    return Job(allocator, command, settings, preloads_itself=True)


def _share(result: Result, twin: Result, figure: str) -> float | None:
    return ratio(result.median(figure), twin.median(figure))


def _judge(report: Report, name: str, result: Result, twin: Result) -> None:
    service, measure = SERVICES[name], f"Service `{name}`: stall, requests and memory"
    stall, noise = result.median("stall_ms"), twin.median("stall_ms")
    requests, memory = (_share(result, twin, it) for it in ("requests_per_second", "serving_mib"))
    target = (
        f"{STALL_SLACK_MS} ms + 2 × the twin's, {service.least_requests} ×, {service.most_memory} ×"
    )
    if stall is None or noise is None or requests is None or memory is None:
        report.not_measured(measure, target, "a run failed")
        return
    met = (
        stall <= STALL_SLACK_MS + 2 * noise
        and requests >= service.least_requests
        and memory <= service.most_memory
    )
    measured = f"{number(stall)} ms (twin {number(noise)}), {requests:.2f} ×, {memory:.2f} ×"
    report.verdict(measure, target, measured, met=met)
