#!/usr/bin/env python3
"""Measures a small tenant's latency beside a flooding one, through Portcullis' queue and HAProxy's.

Each proxy has one thread, the same cap and the same backend, whose service time is fixed. The flood keeps
many requests open. The small tenant sends on a schedule, whether or not its earlier requests are answered.
"""

import asyncio
import contextlib
import http.client
import math
import re
import signal
import subprocess
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from rig import Failure, Rig, argument_parser, find_programs, versions

HERE = Path(__file__).resolve().parent

CAP = 8
SERVICE_MS = 10
FLOOD_CONNECTIONS = 256
SMALL_PER_SECOND = 50
QUEUE_SECONDS = 5
# The flood starts this long before the small tenant, and ends this long after it.
MARGIN_SECONDS = 1


@dataclass
class Entry:
    label: str
    # Writes the config for a port and a backend's port, and returns the command.
    command: Callable[[Rig, int, int], list[str]]
    flooded: bool = True


@dataclass
class Result:
    latencies_ms: list[float]
    flood_per_second: float

    def percentile(self, percent: int) -> float:
        return sorted(self.latencies_ms)[math.ceil(len(self.latencies_ms) * percent / 100) - 1]


def portcullis(rig: Rig, port: int, backend: int) -> list[str]:
    config = rig.folder / f"{port}.toml"
    config.write_text(f"""
{rig.quiet_gateway(port)}
[upstream.api]
servers = "http://127.0.0.1:{backend}"
max_requests = {CAP}
queue = {{ size = 1000, timeout = "{QUEUE_SECONDS}s", by = "header:X-Tenant" }}
[[route]]
match = "/"
auth = "none"
upstream = "api"
""")
    return [rig.programs["portcullis"], "run", "-c", str(config)]


def haproxy(rig: Rig, port: int, backend: int, rules: str = "") -> list[str]:
    config = rig.folder / f"{port}.cfg"
    config.write_text(f"""
global
    nbthread 1
    maxconn 2000
    no strict-limits
defaults
    mode http
    timeout connect 5s
    timeout client 75s
    timeout server 30s
    timeout queue {QUEUE_SECONDS}s
frontend gateway
    bind 127.0.0.1:{port}
    default_backend api
    {rules}
backend api
    http-reuse always
    server api 127.0.0.1:{backend} maxconn {CAP}
""")
    return [rig.programs["haproxy"], "-db", "-f", str(config)]


def haproxy_with_priorities(rig: Rig, port: int, backend: int) -> list[str]:
    """The nearest that HAProxy's rules come to turns: the more a tenant has open, the further back it queues."""
    rules = """stick-table type string len 64 size 100k expire 1m store conn_cur
    http-request track-sc0 req.hdr(x-tenant)
    http-request set-priority-class sc_conn_cur(0)"""
    return haproxy(rig, port, backend, rules)


OURS = Entry("Portcullis, `queue`", portcullis)
THEIRS = Entry("HAProxy, `maxconn`", haproxy)
ENTRIES = [
    Entry("Portcullis, with no flood", portcullis, flooded=False),
    OURS,
    THEIRS,
    Entry("HAProxy, `maxconn` and a priority class by open requests", haproxy_with_priorities),
]


def main() -> None:
    parser = argument_parser(__doc__, with_peers=True)
    parser.add_argument("--seconds", type=int, choices=range(1, 301), metavar="1..300", default=8, help="for each row (default: 8)")
    options = parser.parse_args()
    programs = find_programs(options.binary, "haproxy", "node", "wrk", system_peers=options.system_peers)
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))

    print(versions(programs, "portcullis", "haproxy") + ".")
    print(f"A cap of {CAP}; {SERVICE_MS} ms a request; a flood on {FLOOD_CONNECTIONS} connections; ", end="")
    print(f"a small tenant at {SMALL_PER_SECOND} requests a second for {options.seconds} s.\n")
    print("| Proxy | Small tenant's median, ms | Its p99, ms | Flood's requests a second |\n|---|---|---|---|")

    p99 = {}
    with contextlib.ExitStack() as stack:
        rig = Rig(stack, programs, None)
        for entry in ENTRIES:
            result = measure(rig, entry, options.seconds)
            p99[entry.label] = result.percentile(99)
            print(f"| {entry.label} | {result.percentile(50):.1f} | {p99[entry.label]:.1f} | {result.flood_per_second:.0f} |", flush=True)

    print(f"\nPortcullis' p99 is {p99[OURS.label] / p99[THEIRS.label]:.3f} of that through HAProxy's plain `maxconn`.")


def measure(rig: Rig, entry: Entry, seconds: int) -> Result:
    with contextlib.ExitStack() as stack:
        port, backend = rig.free_port(), rig.free_port()
        node = [rig.programs["node"], str(HERE / "fixed_time_backend.mjs"), str(backend), str(SERVICE_MS)]
        rig.start(stack, node, backend, {rig.load_core})
        rig.start(stack, entry.command(rig, port, backend), port, {rig.proxy_core})
        if not entry.flooded:
            return Result(asyncio.run(small_tenant(port, seconds)), 0)

        options = ["-t1", f"-c{FLOOD_CONNECTIONS}", f"-d{seconds + 2 * MARGIN_SECONDS}", "--timeout", "30", "-H", "X-Tenant: flood"]
        flood = stack.enter_context(subprocess.Popen([rig.programs["wrk"], *options, f"http://127.0.0.1:{port}/"], stdout=subprocess.PIPE, text=True))
        stack.callback(flood.kill)
        time.sleep(MARGIN_SECONDS)
        latencies = asyncio.run(small_tenant(port, seconds))

        # Read while the flood still runs: a request that it abandons frees its place before the backend is done.
        if (peak := backend_peak(backend)) != CAP:
            raise Failure(f"{entry.label} had {peak} requests at the backend, where the cap is {CAP}")

        report = flood.communicate(timeout=30)[0]
        rate = re.search(r"Requests/sec:\s*([\d.]+)", report)
        if not rate or "Non-2xx" in report or "Socket errors" in report:
            raise Failure(f"{entry.label} did not answer all of the flood with 200:\n{report}")
        return Result(latencies, float(rate[1]))


async def small_tenant(port: int, seconds: int) -> list[float]:
    """Each latency counts from when the request was due, so a slow answer hides no later one."""

    async def request(due: float) -> float:
        await asyncio.sleep(due - time.monotonic())
        reader, writer = await asyncio.open_connection("127.0.0.1", port)
        with contextlib.closing(writer):
            writer.write(b"GET / HTTP/1.1\r\nHost: localhost\r\nX-Tenant: small\r\n\r\n")
            head = await asyncio.wait_for(reader.readuntil(b"\r\n\r\n"), 2 * QUEUE_SECONDS)
        if not head.startswith(b"HTTP/1.1 200"):
            raise Failure(f"the small tenant was answered {head.splitlines()[0]!r}")
        return (time.monotonic() - due) * 1000

    start = time.monotonic() + 0.1
    return await asyncio.gather(*(request(start + index / SMALL_PER_SECOND) for index in range(seconds * SMALL_PER_SECOND)))


def backend_peak(port: int) -> int:
    with contextlib.closing(http.client.HTTPConnection("127.0.0.1", port, timeout=10)) as client:
        client.request("GET", "/peak")
        return int(client.getresponse().read())


if __name__ == "__main__":
    try:
        main()
    except Failure as failure:
        sys.exit(f"error: {failure}")
