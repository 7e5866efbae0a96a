"""What idle descriptors, threads and mappings add to the longest stop of a concurrent cycle."""

import json
import statistics

from ..bench import Bench, Job
from ..report import Report, number
from ..tools import CGC

DESCRIPTORS = ("tcp", "unix_sockets", "sockets_in_epoll", "pipes", "eventfds", "timerfds", "files")
COUNTS = {"nothing": 0, **dict.fromkeys(DESCRIPTORS, 10_000), "threads": 500, "mappings": 5000}
KINDS = {f"stop_{kind}": kind for kind in COUNTS}


def run(bench: Bench, report: Report) -> None:
    rows, log = [], bench.directory / "idle.log"
    settings = {"CGC_MARKING": "concurrent", "CGC_STATS": str(log)}
    for name in filter(bench.chosen, KINDS):
        kind = KINDS[name]
        log.write_text("")
        command = [bench.program("probes/idle.c"), kind, str(COUNTS[kind])]
        if bench.measure(name, {CGC: Job(CGC, command, settings)}, bench.few_runs)[CGC].failure:
            continue
        events = map(json.loads, log.read_text().splitlines())
        cycles = [it for it in events if it["event"] == "collection"]
        medians = (
            statistics.median(it[key] for it in cycles) for key in ("max_pause_ms", "pause_ms")
        )
        rows.append(
            [f"`{kind}`", f"{COUNTS[kind]:,}", cycles[-1]["marking"], *map(number, medians)]
        )
    method = "Medians over the collections of a program with an empty heap, in ms."
    columns = ["Idle", "How many", "Marking", "Longest stop", "All stops of a cycle"]
    report.table("Idle descriptors, threads and mappings", method, columns, rows)
