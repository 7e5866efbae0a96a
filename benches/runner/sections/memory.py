"""Whether memory comes back: after a peak, under a cgroup's limit, and past false and stale
pointers."""

from .. import machine
from ..bench import Bench, Job
from ..report import Report, cell, number, ratio
from ..tools import CGC, MANUAL

FATES = ("freed", "leaked")
CONTENTS = {"random": "random bytes", "text": "text", "integers": "32-bit integers"}
FALLEN_BACK = 0.25
# More than half, so that pacing which ignored the limit would run into it.
LIVE_SHARE_OF_LIMIT = 0.65
RETAINED_PERCENT = 1
SHAPES = {"stale_queue": "queue", "stale_list": "list", "stale_tree": "tree"}
STALE_GARBAGE_MIB = 256


def footprint(bench: Bench, report: Report) -> None:
    mebibytes = bench.live_mib // 2
    rows = []
    for fate in filter(bench.chosen, FATES):
        command = [bench.program("probes/footprint.c"), fate, str(mebibytes)]
        able = [each for each in bench.allocators if fate == "freed" or each not in MANUAL]
        results = bench.measure(f"{fate} peak", {each: bench.job(each, command) for each in able})
        cells = {each: cell(result, "before_mib", "after_mib") for each, result in results.items()}
        rows.append([fate.capitalize(), *(cells.get(each, "") for each in bench.allocators)])
        left = ratio(results[CGC].median("after_mib"), results[CGC].median("before_mib"))
        report.at_most(f"Resident memory after a {fate} peak", left, FALLEN_BACK, "× the peak")
    method = (
        f"Resident MiB with {mebibytes} MiB live / after dropping it and allocating four times as "
        "much in short-lived blocks."
    )
    report.table("After a peak", method, ["Peak", *bench.allocators], rows)
    if bench.chosen("cgroup"):
        _under_limit(bench, report, mebibytes)


def _under_limit(bench: Bench, report: Report, limit_mib: int) -> None:
    live_mib = int(limit_mib * LIVE_SHARE_OF_LIMIT)
    measure, target = f"Leaking with {live_mib} MiB live in a {limit_mib} MiB cgroup", "finishes"
    command = [bench.program("probes/footprint.c"), "kept", str(live_mib)]
    try:
        with machine.memory_cgroup(limit_mib) as cgroup:
            jobs = {"limited": Job(CGC, command, cgroup=cgroup), "free": Job(CGC, command)}
            results = bench.measure("cgroup", jobs, bench.few_runs)
    except machine.NoCgroup as why:
        report.not_measured(measure, target, str(why))
        return
    limited, free = (number(result.median("peak_mib")) for result in results.values())
    failure = results["limited"].failure
    measured = f"{failure or f'peak {limited} MiB'} ({free} MiB without the limit)"
    report.verdict(measure, target, measured, met=not failure)


def retention(bench: Bench, report: Report) -> None:
    mebibytes = bench.live_mib // 2
    rows, percents = [], {}
    for content in filter(bench.chosen, CONTENTS):
        command = [bench.program("probes/retention.c"), content, str(mebibytes)]
        jobs = {mode: Job(CGC, command, {"CGC_POINTERS": mode}) for mode in ("any", "aligned")}
        results = bench.measure(f"retention by {CONTENTS[content]}", jobs, bench.few_runs)
        cells = (cell(result, "retained_kib") for result in results.values())
        rows.append([CONTENTS[content].capitalize(), *cells])
        one_percent_kib = mebibytes * 1024 / 100
        percents[CONTENTS[content]] = ratio(results["any"].median("retained_kib"), one_percent_kib)
    report.each_at_most("False retention", percents, RETAINED_PERCENT, "% of the garbage")
    method = f"KiB kept alive out of {mebibytes} MiB of garbage by as much live data."
    report.table("False retention", method, ["Live data", "`CGC_POINTERS=any`", "`aligned`"], rows)


def stale_words(bench: Bench, report: Report) -> None:
    collectors = [each for each in bench.allocators if each not in MANUAL]
    rows, percents = [], {}
    for shape in map(SHAPES.__getitem__, filter(bench.chosen, SHAPES)):
        for source in ("calloc", "malloc"):
            name = f"{shape} by {source}"
            command = [bench.program("probes/stale.c"), shape, source]
            jobs = {each: Job(each, command) for each in collectors}
            # What is spared on purpose would count as retained.
            jobs[CGC] = Job(CGC, command, {"CGC_SPARE": "0"})
            results = bench.measure(name, jobs, bench.few_runs)
            peaks = (cell(result, "peak_mib") for result in results.values())
            rows.append([name.capitalize(), *peaks, cell(results[CGC], "retained_kib")])
            one_percent_kib = STALE_GARBAGE_MIB * 1024 / 100
            percents[name] = ratio(results[CGC].median("retained_kib"), one_percent_kib)
    report.each_at_most("Retention by stale words", percents, RETAINED_PERCENT, "% of the garbage")
    method = (
        f"Peak resident MiB of a program that leaks {STALE_GARBAGE_MIB} MiB of linked nodes, and "
        "the most KiB of them that a collection kept, with `CGC_SPARE=0`."
    )
    report.table("Stale words", method, ["", *collectors, "Kept by cgc"], rows)
