"""Builds the C programs and finds the allocators to compare."""

import os
import shlex
import subprocess
from collections.abc import Iterable
from pathlib import Path

BENCHES = Path(__file__).resolve().parent.parent
TOP = BENCHES.parent

CGC, GLIBC, MIMALLOC, JEMALLOC, BOEHM = "cgc", "glibc", "mimalloc", "jemalloc", "Boehm"
PEERS = (GLIBC, MIMALLOC, JEMALLOC, BOEHM)
# These reclaim nothing by themselves, so they run no leaking workload.
MANUAL = (GLIBC, MIMALLOC, JEMALLOC)
# These get every third run, except where a target for time names them.
ASIDE = (MIMALLOC, JEMALLOC, BOEHM)

SONAMES = {MIMALLOC: "libmimalloc.so.2", JEMALLOC: "libjemalloc.so.2", BOEHM: "libgc.so"}
PACKAGES = {MIMALLOC: "libmimalloc2.0", JEMALLOC: "libjemalloc2", BOEHM: "libgc-dev"}


class SetupError(Exception):
    """Something that the user has to put right before anything can be measured."""


def missing_packages(packages: Iterable[str]) -> SetupError:
    return SetupError(f"needs more packages: sudo apt-get install {' '.join(packages)}")


def compile_c(output: Path, sources: Iterable[Path], *flags: str) -> Path:
    command = shlex.split(os.environ.get("CC", "cc"))
    command += ["-O2", "-g", "-Wall", "-Wextra", "-Werror", "-pthread"]
    command += ["-I", str(BENCHES / "support"), "-I", str(TOP / "cshim")]
    command += [*map(str, sources), "-o", str(output), *flags]
    if subprocess.run(command, check=False).returncode:
        raise SetupError(f"cannot build {output.name}")
    return output


def can_preload(library: str) -> bool:
    """The loader only warns of a library that it cannot load."""
    environment = {**os.environ, "LD_PRELOAD": library}
    done = subprocess.run(["true"], env=environment, capture_output=True, check=False)
    return b"LD_PRELOAD" not in done.stderr


def allocators(peers: list[str], library: str, directory: Path) -> dict[str, str]:
    """The LD_PRELOAD of each allocator by name, with cgc last."""
    known = {peer.lower(): peer for peer in PEERS}
    preloads = {}
    for peer in peers:
        name, is_file, path = peer.partition("=")
        if is_file and name.lower() not in (*known, CGC):
            preloads[name] = _library_file(path)
        elif peer.lower() in known:
            name = known[peer.lower()]
            preloads[name] = SONAMES.get(name, "")
        else:
            raise SetupError(f"no peer {peer!r}: choose from {', '.join(known)} or NEW_NAME=FILE")

    absent = [name for name in preloads if name in PACKAGES and not can_preload(preloads[name])]
    if absent:
        raise missing_packages(PACKAGES[name] for name in absent)
    if BOEHM in preloads:
        source = BENCHES / "support/boehm_preload.c"
        shim = compile_c(directory / "boehm.so", [source], "-shared", "-fPIC", "-lgc")
        preloads[BOEHM] = _library_file(str(shim))
    return {**preloads, CGC: _library_file(library)}


def _library_file(path: str) -> str:
    library = Path(path).expanduser().resolve()
    if not library.is_file():
        raise SetupError(f"no library at {path}")
    if not can_preload(str(library)):
        raise SetupError(f"cannot preload {library}: not a library, or a space in its path")
    return str(library)
