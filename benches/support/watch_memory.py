"""`watch_memory.py PROBE ARGS...` runs a probe with $LIB preloaded, and adds the figure `serving_mib`.

That is its peak memory from its first line of output on, with what its children do not share."""

import contextlib
import os
import subprocess
import sys
import time
from pathlib import Path


def field_kib(path: Path, name: str) -> int:
    lines = path.read_text().splitlines()
    return sum(int(line.split()[1]) for line in lines if line.startswith(name))


def resident_kib(process: Path) -> int:
    total = 0
    with contextlib.suppress(OSError):
        total = field_kib(process / "status", "VmRSS:")
        for listing in process.glob("task/*/children"):
            for child in listing.read_text().split():
                total += field_kib(Path("/proc", child, "smaps_rollup"), "Private_Dirty:")
    return total


def main() -> int:
    environment = {**os.environ, "LD_PRELOAD": os.environ["LIB"]}
    with subprocess.Popen(sys.argv[1:], env=environment, stdout=subprocess.PIPE) as probe:
        assert probe.stdout
        probe.stdout.readline()
        peak = 0
        while probe.poll() is None:
            peak = max(peak, resident_kib(Path("/proc", str(probe.pid))))
            time.sleep(0.05)
        print(f"{probe.stdout.read().decode()}serving_mib {peak / 1024}")
    return probe.returncode if probe.returncode >= 0 else 128 - probe.returncode


sys.exit(main())
