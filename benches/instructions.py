"""Counts a request's instructions and allocations with callgrind, which a busy machine does not disturb."""

import contextlib
import re
from dataclasses import dataclass
from pathlib import Path

import load
import proofs
from credentials import CALLERS
from rig import Failure, Proxy, Rig
from rows import Entry, Row

# Requests in the two runs. Start-up, each caller's first request and the exit cancel in their difference.
SHORT, LONG = CALLERS, 3 * CALLERS
# The entry points of mimalloc, and of libc for C code.
ALLOCATE = re.compile(r"(mi_)?(malloc|zalloc|calloc|realloc)(_aligned)?")


@dataclass
class Count:
    label: str
    instructions: float
    allocations: float


def count(rig: Rig, row: Row, entry: Entry, out: Path) -> Count:
    """Leaves the long run's profile in `out`, for callgrind_annotate."""
    profile = out.resolve() / f"callgrind.{re.sub(r'[^a-z0-9]+', '-', entry.label.lower())}"
    short, long = (totals(record(rig, row, entry, requests, profile)) for requests in (SHORT, LONG))
    instructions, allocations = ((more - fewer) / (LONG - SHORT) for fewer, more in zip(short, long))
    return Count(entry.label, instructions, allocations)


def record(rig: Rig, row: Row, entry: Entry, requests: int, profile: Path) -> Path:
    profile.unlink(missing_ok=True)
    callgrind = ["valgrind", "--tool=callgrind", "--compress-strings=no", "--separate-recs=1", f"--callgrind-out-file={profile}"]
    with contextlib.ExitStack() as stack:
        proxy = Proxy(stack, rig, row, entry, under=callgrind)
        if entry.validated:
            proofs.validates(proxy)
        load.one_at_a_time(proxy, requests)
        proxy.process.terminate()
        proxy.process.wait(120)
    return profile


def totals(profile: Path) -> tuple[int, int]:
    """Instructions, and calls into the allocator from outside it."""
    instructions = allocations = 0
    caller = callee = ""
    with profile.open(errors="replace") as lines:
        for line in lines:
            key, _, value = line.rstrip().partition("=")
            if key == "fn":
                caller = value
            elif key == "cfn":
                callee = value
            elif key == "calls" and ALLOCATE.fullmatch(callee) and not (caller.startswith(("mi_", "_mi_")) or ALLOCATE.fullmatch(caller)):
                allocations += int(value.split()[0])
            elif key.startswith("totals:"):
                instructions = int(key.split()[1])
    if not instructions or not allocations:
        raise Failure(f"{profile} holds no counts; are the binary's symbols stripped?")
    return instructions, allocations
