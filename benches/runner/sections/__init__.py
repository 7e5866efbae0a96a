"""The sections of the benchmark, in the order of the report."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial

from ..bench import Bench
from ..report import Report
from . import (
    costs,
    growth,
    idle,
    leaks,
    memory,
    operators,
    overhead,
    pauses,
    programs,
    redis,
    scan,
    service,
    settings,
    spilling,
    workloads,
)


@dataclass(frozen=True)
class Section:
    names: Callable[[], Iterable[str]]
    run: Callable[[Bench, Report], None]
    # Fails on what is missing before any time has been spent.
    prepare: Callable[[Bench], None] = lambda _: None


SECTIONS = {
    "core": Section(
        lambda: [*workloads.with_twins(workloads.CORE), workloads.JQ_LEAK],
        workloads.core,
        workloads.check_installed,
    ),
    "service": Section(service.SERVICES.keys, service.run),
    "redis": Section(lambda: [redis.NAME], redis.run, redis.check_installed),
    "idle": Section(idle.KINDS.keys, idle.run),
    "further": Section(partial(workloads.with_twins, workloads.FURTHER), workloads.further),
    "operators": Section(lambda: operators.NAMES, operators.run, operators.check_installed),
    "programs": Section(programs.names, programs.run, programs.check_installed),
    "costs": Section(lambda: costs.PATTERNS, costs.run),
    "sparing": Section(partial(workloads.with_twins, workloads.CORE), settings.sparing),
    "quarantine": Section(programs.names, settings.quarantine, programs.check_installed),
    "pauses": Section(pauses.SIZES.keys, pauses.run),
    "spilling": Section(lambda: spilling.NAMES, spilling.run),
    "startup": Section(lambda: ["true"], overhead.startup),
    "io": Section(lambda: overhead.CHANNELS, overhead.io),
    "growth": Section(growth.DIMENSIONS.keys, growth.run),
    "footprint": Section(lambda: [*memory.FATES, "cgroup"], memory.footprint),
    "retention": Section(memory.CONTENTS.keys, memory.retention),
    "stale": Section(memory.SHAPES.keys, memory.stale_words),
    "leaks": Section(leaks.names, leaks.run, leaks.check_installed),
    "scan": Section(scan.HEAPS.keys, scan.run, scan.check_installed),
}
