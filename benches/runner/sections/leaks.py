"""What `cgc leaks` costs and finds, beside heaptrack and valgrind."""

import json
import re
import shutil
import subprocess
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

from ..bench import Bench, Job, Result
from ..report import Figure, Report, number, ratio
from ..tools import CGC, GLIBC, SetupError, missing_packages
from . import programs

SERVICE = "service"
PROGRAMS = ("python", "perl", "jq", "sqlite", "gcc")
POOLED = ("python",)
REQUESTS = 200_000
MOST_SLOWDOWN = 1.15
SAMPLING, EXACT = "`cgc leaks`", "`cgc leaks --exact`"
# The functions of probes/service.c that leave memory behind.
CAUSES = {
    "lose_reply": "Lost",
    "open_session": "Reachable",
    "extend_arena": "Mapped",
    "start_audit": "Unjoined",
    "fill_cache": "Full cache",
}

# Bytes, and the text of their stack.
Findings = list[tuple[int, str]]


def names() -> list[str]:
    return [SERVICE, *PROGRAMS]


def check_installed(bench: Bench) -> None:
    if not command(bench).is_file():
        raise SetupError(f"no command at {command(bench)}; run make")
    needs = [programs.NEEDS[name] for name in PROGRAMS if bench.chosen(name)]
    needs += [(tool, tool) for tool in ("heaptrack", "valgrind") if bench.chosen(SERVICE)]
    if absent := [package for tool, package in needs if not shutil.which(tool)]:
        raise missing_packages(absent)


def run(bench: Bench, report: Report) -> None:
    slowdowns: dict[str, Figure] = {}
    if bench.chosen(SERVICE):
        slowdowns[SERVICE] = _service(bench, report)
    rows = []
    for name in filter(bench.chosen, PROGRAMS):
        jobs = {GLIBC: programs.job(GLIBC, name), name: _sampled(bench, name)}
        if name in POOLED:
            jobs[f"{name}, `--leave-pools`"] = _sampled(bench, name, "--leave-pools")
        results = bench.measure(name, jobs, probe=False)
        plain = _time(results.pop(GLIBC))
        slowdowns[name] = ratio(_time(results[name]), plain)
        for title, time in zip(results, map(_time, results.values()), strict=True):
            rows.append([title, *map(number, [plain, time, ratio(time, plain)])])
    report.each_at_most("Sampling for leaks, processor time", slowdowns, MOST_SLOWDOWN, "× glibc")
    method = "Processor seconds, with those of the command."
    report.table("Sampling real programs", method, ["", GLIBC, SAMPLING, "Ratio"], rows)


def _sampled(bench: Bench, name: str, *flags: str) -> Job:
    job = programs.job(CGC, name)
    words = [*_cgc_leaks(bench, *flags), "--", "env", "-u", "LD_PRELOAD", *job.command]
    return replace(job, command=_silenced(words))


def _service(bench: Bench, report: Report) -> Figure:
    service = [bench.program("probes/service.c"), str(REQUESTS)]
    folder = bench.directory / "leaks"
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    sampled, exact, heaptrack, valgrind = (folder / name for name in ("s", "e", "h", "v"))
    every_kind = ["--leak-check=full", "--show-leak-kinds=all", f"--log-file={valgrind}"]
    tools: dict[str, tuple[list[str], Callable[[], Findings]]] = {
        SAMPLING: (_cgc_leaks(bench, f"--json={sampled}", "--"), lambda: _from_cgc(sampled)),
        EXACT: (_cgc_leaks(bench, "--exact", f"--json={exact}", "--"), lambda: _from_cgc(exact)),
        "heaptrack": (["heaptrack", "-o", str(heaptrack)], lambda: _from_heaptrack(heaptrack)),
        "valgrind": (["valgrind", *every_kind], lambda: _from_valgrind(valgrind)),
    }
    jobs = {
        name: Job(GLIBC, _silenced([*words, *service], ">/dev/null"))
        for name, (words, _) in tools.items()
    }
    close = {GLIBC: Job(GLIBC, service), SAMPLING: jobs.pop(SAMPLING)}
    results = bench.measure(SERVICE, close) | bench.measure(SERVICE, jobs, 1)

    plain = results[GLIBC]
    rows = [["The truth", number(_time(plain)), "1", *(number(plain.median(it)) for it in CAUSES)]]
    for name, (_, read) in tools.items():
        time = _time(results[name])
        found = [] if time is None else read()
        sizes = (sum(size for size, stack in found if cause in stack) for cause in CAUSES)
        figures = [time, ratio(time, _time(plain)), *(round(size / 2**20, 1) for size in sizes)]
        rows.append([name, *map(number, figures)])
    method = (
        f"A service that answers {REQUESTS:,} requests. Each cause has the MiB that a tool reports "
        "as leaked, still allocated or growing at its stacks. The slow tools run once."
    )
    report.table("Leak finders", method, ["", "Processor seconds", "Ratio", *CAUSES.values()], rows)
    return ratio(_time(results[SAMPLING]), _time(plain))


def _time(result: Result) -> Figure:
    return result.median("cpu_seconds")


def command(bench: Bench) -> Path:
    return Path(bench.allocators[CGC]).with_name("cgc")


def _cgc_leaks(bench: Bench, *flags: str) -> list[str]:
    return ["env", f"LIBCGC_PATH={bench.allocators[CGC]}", str(command(bench)), "leaks", *flags]


def _silenced(words: Sequence[str], more: str = "") -> list[str]:
    return ["sh", "-c", f'exec "$@" 2>/dev/null {more}', "sh", *words]


def _from_cgc(path: Path) -> Findings:
    report = json.loads(path.read_text())
    return [(it["bytes"], json.dumps(it["stack"])) for it in report["sites"] + report["growing"]]


def _from_heaptrack(stem: Path) -> Findings:
    record, stacks = next(stem.parent.glob(f"{stem.name}.*")), stem.with_name("stacks")
    words = ["heaptrack_print", "--flamegraph-cost-type", "leaked", "-F", str(stacks), str(record)]
    subprocess.run(words, check=True, capture_output=True)
    lines = (line.rpartition(" ") for line in stacks.read_text().splitlines())
    return [(int(size), stack) for stack, _, size in lines]


def _from_valgrind(path: Path) -> Findings:
    pattern = r"== ([\d,]+) .*in loss record.*\n((?:==\d+== +(?:at|by) .*\n)+)"
    records = re.findall(pattern, path.read_text())
    return [(int(size.replace(",", "")), stack) for size, stack in records]
