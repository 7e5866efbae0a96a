"""The command line: chooses sections, runs them, and writes the tables and the chart."""

import argparse
import os
import signal
import sys
import time
from pathlib import Path

from . import chart, machine, tools
from .bench import Bench
from .report import Report
from .sections import SECTIONS

EXAMPLES = """\
examples:
  benches/run core --only trees,leak_trees --peers mimalloc,boehm --runs 5
  benches/run core programs --peers glibc,before=/tmp/old/libcgc.so
  CGC_COLLECTOR=mark-sweep benches/run pauses

A target is judged only if the peers that it names were run. The exit status is 1 if a run under
cgc failed, and does not depend on the verdicts."""
FEWER_RUNS = (
    "A third as many runs go to the services, Redis, idle descriptors, retention, scans, "
    "`CGC_SPARE=0` and quarantine, and to mimalloc, jemalloc and Boehm except in start-up and where "
    "they set the core's targets."
)


def main() -> int:
    options = _parse()
    # So that the running job and the cgroup are cleaned up, as on Ctrl-C.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        return _run(options)
    except (tools.SetupError, OSError) as error:
        print(f"bench: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 130


def _run(options: argparse.Namespace) -> int:
    directory = options.output.resolve()
    directory.mkdir(parents=True, exist_ok=True)
    allocators = tools.allocators(options.peers, options.library, directory)
    bench = Bench(
        allocators,
        directory,
        options.runs,
        options.timeout,
        options.live,
        options.only,
        options.sections,
    )
    names = [it for it in options.sections if any(map(bench.chosen, SECTIONS[it].names()))]
    for name in names:
        SECTIONS[name].prepare(bench)

    whole = Report()
    conditions = _conditions(bench)
    (directory / "sections").mkdir(exist_ok=True)
    # After every section, so that an interrupted run leaves what it had.
    for name in names:
        report, earlier_failures, started = Report(), len(bench.failures), time.monotonic()
        try:
            SECTIONS[name].run(bench, report)
        except tools.SetupError as error:
            bench.failures.append((tools.CGC, f"{name}: {error}"))
        whole.extend(report)
        text = report.markdown(conditions, bench.failures[earlier_failures:])
        (directory / f"sections/{name}.md").write_text(text)
        (directory / "results.md").write_text(whole.markdown(conditions, bench.failures))
        if report.relative:
            (directory / "chart.svg").write_text(chart.draw(whole.relative))
        print(f"Section {name} took {time.monotonic() - started:.0f} s", file=sys.stderr)
    print("\n" + whole.markdown(conditions, bench.failures))
    print(f"Tables: {directory / 'results.md'}", file=sys.stderr)
    if whole.relative:
        print(f"Chart: {directory / 'chart.svg'}", file=sys.stderr)
    return int(bench.cgc_failed())


def _conditions(bench: Bench) -> str:
    settings = [
        f"`{name}={value}`" for name, value in os.environ.items() if name.startswith("CGC_")
    ]
    runs = bench.runs
    method = f"Medians of {runs} interleaved runs" if runs > 1 else "Single runs"
    text = f"{method} with {', '.join(settings) or 'default settings'} on {machine.description()}."
    return f"{text} {FEWER_RUNS}" if runs > 1 else text


def _parse() -> argparse.Namespace:
    listing = "".join(f"  {name:12}{' '.join(part.names())}\n" for name, part in SECTIONS.items())
    parser = argparse.ArgumentParser(
        prog="benches/run",
        description="Measures libcgc.so beside other allocators and judges it by its targets.",
        epilog=f"sections, and their names for --only:\n{listing}\n{EXAMPLES}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    target = Path(os.environ.get("CARGO_TARGET_DIR", tools.TOP / "target"))
    add = parser.add_argument
    add("sections", nargs="*", metavar="SECTION", default=list(SECTIONS), help="default: all")
    add("--library", metavar="FILE", default=str(target / "release/libcgc.so"), help="to measure")
    add("--only", metavar="NAME,...", type=_comma_list, default=[], help="workloads to run")
    peers_help = "of glibc, mimalloc, jemalloc and boehm (default: all), or NEW_NAME=FILE"
    add("--peers", metavar="PEER,...", type=_comma_list, default=tools.PEERS, help=peers_help)
    add("--runs", metavar="N", type=_positive, default=3, help="for each median (default: 3)")
    live_help = "scales the large heaps, and the time that a service runs (default: 1024)"
    add("--live", metavar="MIB", type=_positive, default=1024, help=live_help)
    add("--timeout", metavar="SECONDS", type=_positive, default=180, help="of a run (default: 180)")
    add(
        "--output",
        metavar="DIR",
        type=Path,
        default=target / "bench",
        help="for results and builds",
    )
    options = parser.parse_intermixed_args()

    for name in options.sections:
        if name not in SECTIONS:
            parser.error(f"no section {name!r}: choose from {', '.join(SECTIONS)}")
    names = [name for section in options.sections for name in SECTIONS[section].names()]
    for name in options.only:
        if name not in names:
            parser.error(f"no workload {name!r} in these sections: choose from {', '.join(names)}")
    if options.live < 64:
        parser.error("--live must be at least 64")
    return options


def _comma_list(text: str) -> list[str]:
    return [item.strip() for item in text.split(",") if item.strip()]


def _positive(text: str) -> int:
    if not text.isdecimal() or int(text) == 0:
        raise argparse.ArgumentTypeError(f"expected a whole number above 0, not {text!r}")
    return int(text)
