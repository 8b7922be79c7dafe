#!/usr/bin/env python3
"""Measures what the worst bodies, tokens, files and floods take of Portcullis's memory and of a bystander's time."""

import contextlib
import os
import subprocess
import sys
import threading
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from statistics import median, quantiles

from capped import (
    CAP_MIB,
    JSON,
    MIB,
    Gateway,
    bystander_ms,
    capped,
    send,
    settings,
    token,
)
from floods import Flooder
from rig import Failure, Rig, argument_parser, find_programs
from worst_inputs import floods

TARGET_MS = 5
CALLERS = 8
FORM = "application/x-www-form-urlencoded"


@dataclass
class Body:
    name: str
    content_type: str
    data: bytes


def worst_bodies() -> list[Body]:
    """Of each shape, as much as fits in the default `max_body`."""

    def listed(item: bytes) -> bytes:
        return b"[" + b",".join([item] * ((MIB - 2) // (len(item) + 1))) + b"]"

    fields = b"&".join(b"a[%x]" % index + b"[b]" * 15 for index in range(MIB // 53))
    return [
        Body("nested lists", JSON, listed(b"[" * 120 + b"]" * 120)),
        Body("nested objects", JSON, listed(b'{"":' * 120 + b"0" + b"}" * 120)),
        Body("one list of zeros", JSON, listed(b"0")),
        Body("a nested form", FORM, fields),
    ]


@contextlib.contextmanager
def flood(gateway: Gateway, bodies: list[Body]) -> Iterator[None]:
    """Each caller sends one body after another, and at least one."""
    stop = threading.Event()

    def call(caller: int) -> None:
        body = bodies[caller % len(bodies)]
        headers = {"Content-Type": body.content_type, "X-Forwarded-For": f"192.0.2.{caller}"}
        with gateway.connect() as client:
            send(client, "/checked", headers, body.data)
            while not stop.is_set():
                send(client, "/checked", headers, body.data)

    with ThreadPoolExecutor(CALLERS) as pool:
        calls = [pool.submit(call, caller) for caller in range(CALLERS)]
        try:
            yield
        finally:
            stop.set()
        for finished in calls:
            finished.result()


def measure_bystander(rig: Rig, binary: Path, seconds: float) -> float:
    """Returns the worst median."""
    print(f"| Beside {CALLERS} callers who send 1 MiB of | Bystander's median, ms | p99, ms | Peak, MiB |\n|---|---|---|---|")
    medians = []
    for body in [None, *worst_bodies()]:
        with contextlib.ExitStack() as stack:
            gateway = Gateway(stack, rig, binary)
            with flood(gateway, [body]) if body else contextlib.nullcontext():
                times = bystander_ms(gateway, seconds)
            medians.append(median(times))
            name = body.name if body else "(no such callers)"
            print(f"| {name} | {medians[-1]:.2f} | {quantiles(times, n=100)[98]:.2f} | {gateway.peak_mib()} |", flush=True)
    return max(medians)


def peak_with_tokens(rig: Rig, binary: Path, count: int, groups: object) -> int:
    with contextlib.ExitStack() as stack:
        gateway = Gateway(stack, rig, binary)
        client = stack.enter_context(gateway.connect())
        for index in range(count):
            send(client, "/token", {"Authorization": f"Bearer {token(str(index), groups)}"})
        return gateway.peak_mib()


def check(rig: Rig, binary: Path, config: Iterable[str], keys: int = 0) -> str:
    """The peak of `portcullis check`, and what it made of the files."""
    with (rig.folder / "keys.toml").open("w") as file:
        file.writelines(f'[[key]]\nid = "user-{index}"\nhash = "sha256:{index:064x}"\ntenant = "acme"\n' for index in range(keys))
    with (rig.folder / "gateway.toml").open("w") as file:
        file.write(settings(8080, rig.backend_port) + '[auth.keys]\ntype = "api_key"\nfile = "keys.toml"\n')
        file.writelines(config)

    with subprocess.Popen(capped(binary, "check"), cwd=rig.folder, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True) as process:
        said = process.stderr.read() if process.stderr else ""
        _, status, usage = os.wait4(process.pid, 0)
    if status != 0 and "too large" not in said:
        raise Failure(f"check ended with {os.waitstatus_to_exitcode(status)}: {said[:500]}")
    return f"{usage.ru_maxrss >> 10}; {'loads' if status == 0 else 'too large'}"


def routes(count: int) -> Iterator[str]:
    return (f'[[route]]\nmatch = "GET /r{index:07}/{{id}}"\nauth = "keys"\n' for index in range(count))


def measure_memory(rig: Rig, binary: Path) -> None:
    def row(name: str, peak: object) -> None:
        print(f"| {name} | {peak} |", flush=True)

    print(f"| Input, under a cap of {CAP_MIB} MiB | Peak, MiB |\n|---|---|")
    # These come first, as a child's peak starts from the size of its parent.
    row("`check` of 10,000 routes", check(rig, binary, routes(10_000)))
    row("`check` of 63 MiB of routes", check(rig, binary, routes(63 * MIB // len(next(routes(1))))))
    row("`check` of 10,000 routes and 100,000 API keys", check(rig, binary, routes(10_000), 100_000))
    row("`check` of 520,000 API keys, in 62 MiB", check(rig, binary, [], 520_000))

    nested: object = 0
    for _ in range(100):
        nested = [nested]
    row("13,000 tokens that each hold a list of 300", peak_with_tokens(rig, binary, 13_000, [f"g{index}" for index in range(300)]))
    row("300 tokens of 30 KiB of nested lists", peak_with_tokens(rig, binary, 300, [nested] * 110))


def measure_floods(stack: contextlib.ExitStack, rig: Rig, binary: Path, names: list[str], seconds: float) -> None:
    print("| Case | On each connection | Connections | Peak, MiB | Bystander's median, ms |\n|---|---|---|---|---|")
    flooder = Flooder(stack, rig, binary)
    for name, case in floods().items():
        if name not in names:
            continue
        with contextlib.ExitStack() as open_now:
            gateway = flooder.run(open_now, case)
            # This says so if the gateway has ended.
            gateway.peak_mib()
            with flood(gateway, worst_bodies()) if case.with_parsing else contextlib.nullcontext():
                times = bystander_ms(gateway, seconds if case.with_parsing else 0.2)
            print(f"| `{name}` | {case.title} | {case.connections:,} | {gateway.peak_mib()} | {median(times):.1f} |", flush=True)


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("--seconds", type=float, default=3, help="the length of each flood")
    parser.add_argument("--only", choices=["time", "memory", "floods"])
    parser.add_argument("--cases", nargs="+", choices=list(floods()), help="these floods, and nothing else")
    options = parser.parse_args()
    only = "floods" if options.cases else options.only
    binary = options.binary

    with contextlib.ExitStack() as stack:
        rig = Rig(stack, find_programs(binary, "nginx"), None)
        rig.start_backend(stack)
        if only in (None, "memory"):
            measure_memory(rig, binary)
            print()
        if only in (None, "floods"):
            measure_floods(stack, rig, binary, options.cases or list(floods()), options.seconds)
            print()
        if only in (None, "time") and measure_bystander(rig, binary, options.seconds) >= TARGET_MS:
            sys.exit(f"a bystander's median is not under {TARGET_MS} ms")


if __name__ == "__main__":
    main()
