"""Runs jobs in turn, round after round, so that a slow minute falls on all of them alike."""

import contextlib
import math
import os
import shutil
import signal
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TypeVar

from .tools import ASIDE, BENCHES, CGC, GLIBC, compile_c

Key = TypeVar("Key", bound=Hashable)


@dataclass(frozen=True)
class Job:
    allocator: str
    command: Sequence[str]
    environment: Mapping[str, str] = field(default_factory=dict)
    # Put into the empty directory that each run starts in.
    files: Mapping[str, str] = field(default_factory=dict)
    cgroup: Path | None = None
    # The command is given the allocator as $LIB, instead of being preloaded as a whole.
    preloads_itself: bool = False
    # It is shown for comparison and no verdict on time rests on it, so it gets few runs.
    is_aside: bool = False

    def identity(self) -> Hashable:
        return self.allocator, *self.command, *self.environment.items()


@dataclass
class Result:
    """All runs of one job. After a failure it has no figures."""

    samples: list[dict[str, float]] = field(default_factory=list)
    outputs: set[str] = field(default_factory=set)
    failure: str | None = None

    def median(self, figure: str) -> float | None:
        """Of `seconds`, `cpu_seconds`, `peak_mib`, or a figure that the probe printed."""
        if self.failure or not self.samples:
            return None
        return statistics.median(sample[figure] for sample in self.samples)


class RunFailed(Exception):
    pass


@dataclass
class Bench:
    allocators: dict[str, str]
    directory: Path
    runs: int
    timeout: float
    live_mib: int
    only: list[str]
    sections: list[str]
    failures: list[tuple[str, str]] = field(default_factory=list)
    _built: dict[str, str] = field(default_factory=dict)
    _results: dict[Hashable, Result] = field(default_factory=dict)
    _started: float = field(default_factory=time.monotonic)

    @property
    def few_runs(self) -> int:
        return math.ceil(self.runs / 3)

    def job(self, allocator: str, command: Sequence[str]) -> Job:
        return Job(allocator, command, is_aside=allocator in ASIDE)

    def chosen(self, name: str) -> bool:
        return not self.only or name in self.only

    def program(self, source: str) -> str:
        """Builds a C or C++ file, or a folder of C files, given from benches/."""
        if source not in self._built:
            path = BENCHES / source
            sources = sorted(path.glob("*.c")) if path.is_dir() else [path]
            flags = ["-lstdc++", "-lm"] if path.suffix == ".cc" else []
            self._built[source] = str(compile_c(self.directory / path.stem, sources, *flags))
        return self._built[source]

    def measure(
        self, title: str, jobs: Mapping[Key, Job], runs: int | None = None, *, probe: bool = True
    ) -> dict[Key, Result]:
        """A probe prints figures. Anything else has to print the same under every allocator."""
        results = {key: Result() for key in jobs}
        order = list(jobs)
        rounds = runs or self.runs
        for round_ in range(rounds):
            for key in order:
                job, result = jobs[key], results[key]
                if result.failure or (job.is_aside and round_ % 3):
                    continue
                self._show(f"{title}: {job.allocator}, run {round_ + 1} of {rounds}", stays=False)
                try:
                    sample, output = self._run(job)
                except RunFailed as failure:
                    self._fail(title, job, result, str(failure))
                    continue
                result.samples.append(sample | (_figures(output) if probe else {}))
                result.outputs.add(output)
            # Nobody is always first, or always follows the same neighbour.
            order.reverse()
        if not probe:
            self._compare_outputs(title, jobs, results)
        self._show(title, stays=True)
        self._results |= {jobs[key].identity(): results[key] for key in jobs}
        return results

    def recall_or_measure(self, title: str, jobs: Mapping[Key, Job]) -> dict[Key, Result]:
        """For jobs that an earlier section may have run in turn with its own."""
        if all(job.identity() in self._results for job in jobs.values()):
            return {key: self._results[job.identity()] for key, job in jobs.items()}
        return self.measure(title, jobs, probe=False)

    def _compare_outputs(
        self, title: str, jobs: Mapping[Key, Job], results: Mapping[Key, Result]
    ) -> None:
        finished = [key for key in jobs if not results[key].failure]
        for key in finished:
            outputs = results[key].outputs
            if len(outputs) > 1 or outputs != results[finished[0]].outputs:
                self._fail(title, jobs[key], results[key], "wrong output")

    def _run(self, job: Job) -> tuple[dict[str, float], str]:
        timed = self.program("support/timed.c")
        with tempfile.TemporaryDirectory() as scratch:
            record, work = Path(scratch, "record"), Path(scratch, "work")
            work.mkdir()
            for name, text in job.files.items():
                (work / name).write_text(text)
            members = str(job.cgroup / "cgroup.procs") if job.cgroup else ""
            library = "" if job.allocator == GLIBC else self.allocators[job.allocator]
            preload = "" if job.preloads_itself else library
            command = [timed, str(record), preload, members, *job.command]
            output, errors = self._execute(command, work, {**job.environment, "LIB": library})
            last_words = "".join(f": {line}" for line in errors.strip().splitlines()[-1:])
            if not record.exists():
                raise RunFailed(f"did not start{last_words}")
            status, seconds, cpu_seconds, peak_kib = record.read_text().split()
        code = os.waitstatus_to_exitcode(int(status))
        if code:
            cause = signal.strsignal(-code) if code < 0 else f"exit status {code}"
            raise RunFailed(f"{cause}{last_words}")
        if errors:
            raise RunFailed(f"warned{last_words}")
        times = {"seconds": float(seconds), "cpu_seconds": float(cpu_seconds)}
        return times | {"peak_mib": int(peak_kib) / 1024}, output

    def _execute(self, command: list[str], work: Path, extra: Mapping[str, str]) -> tuple[str, str]:
        environment = {**os.environ, **extra}
        environment.pop("LD_PRELOAD", None)
        with subprocess.Popen(
            command,
            cwd=work,
            env=environment,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            errors="replace",
            start_new_session=True,
        ) as child:
            try:
                return child.communicate(timeout=self.timeout)
            except subprocess.TimeoutExpired:
                raise RunFailed(f"no end in {self.timeout:g} s") from None
            finally:
                # The job's own process group: a script that failed may have left a server.
                with contextlib.suppress(ProcessLookupError):
                    os.killpg(child.pid, signal.SIGKILL)
                child.wait()

    def _fail(self, title: str, job: Job, result: Result, cause: str) -> None:
        result.failure = cause
        self.failures.append((job.allocator, f"{title}: {cause}"))
        self._show(f"{title}: {job.allocator} failed: {cause}", stays=True)

    def _show(self, text: str, *, stays: bool) -> None:
        minutes, seconds = divmod(int(time.monotonic() - self._started), 60)
        line = f"[{minutes}:{seconds:02}] {text}"
        if not sys.stderr.isatty():
            line = line + "\n" if stays else ""
        elif stays:
            line = f"\r\x1b[K{line}\n"
        else:
            line = f"\r\x1b[K{line[: shutil.get_terminal_size().columns - 1]}"
        print(line, end="", file=sys.stderr, flush=True)

    def cgc_failed(self) -> bool:
        return any(allocator == CGC for allocator, _ in self.failures)


def _figures(output: str) -> dict[str, float]:
    return {name: float(value) for name, value in map(str.split, output.splitlines())}
