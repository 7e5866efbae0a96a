"""What the machine is and has, and a cgroup of our own to limit memory in."""

import os
import platform
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


class NoCgroup(Exception):
    pass


def description() -> str:
    model = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    huge_pages = Path("/sys/kernel/mm/transparent_hugepage/enabled")
    mode = re.search(r"\[(\w+)\]", huge_pages.read_text()) if huge_pages.exists() else None
    kernel = platform.release().partition("-")[0]
    return (
        f"{model[1] if model else platform.machine()}, {len(os.sched_getaffinity(0))} cores, "
        f"{memory_mib('MemTotal') / 1024:.0f} GiB, Linux {kernel} (transparent huge pages: "
        f"{mode[1] if mode else 'none'}), {' '.join(platform.libc_ver())}"
    )


def memory_mib(field: str) -> int:
    fields = dict(line.split(":") for line in Path("/proc/meminfo").read_text().splitlines())
    return int(fields[field].split()[0]) // 1024


@contextmanager
def memory_cgroup(limit_mib: int) -> Iterator[Path]:
    """A child of this process's cgroup, removed afterwards. Nothing above it is changed."""
    try:
        parent, limits = _own_cgroup(limit_mib << 20)
        child = parent / f"cgc-bench-{os.getpid()}"
        child.mkdir()
    except OSError as error:
        raise NoCgroup(f"cannot create a cgroup: {error.strerror}") from error
    try:
        _set_limits(child, limits)
        yield child
    finally:
        child.rmdir()


def _set_limits(cgroup: Path, limits: dict[str, int]) -> None:
    if not (cgroup / next(iter(limits))).exists():
        raise NoCgroup("the memory controller is not delegated to this cgroup's children")
    try:
        for name, value in limits.items():
            if (cgroup / name).exists():
                (cgroup / name).write_text(str(value))
    except OSError as error:
        raise NoCgroup(f"cannot set a memory limit: {error.strerror}") from error


def _own_cgroup(limit: int) -> tuple[Path, dict[str, int]]:
    """Our memory cgroup, and the files that limit memory and then forbid swap in its version."""
    lines = [line.split(":", 2) for line in Path("/proc/self/cgroup").read_text().splitlines()]
    paths = {name: path.lstrip("/") for _, names, path in lines for name in names.split(",")}
    if "memory" in paths:
        limits = {"memory.limit_in_bytes": limit, "memory.memsw.limit_in_bytes": limit}
        return Path("/sys/fs/cgroup/memory", paths["memory"]), limits
    return Path("/sys/fs/cgroup", paths.get("", "")), {"memory.max": limit, "memory.swap.max": 0}
