"""The kinds of load. Each fails unless every response has the status that the row expects."""

import contextlib
import http.client
import itertools
import re
import socket
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import handshake
from configs import THROTTLED_PER_HOUR
from rig import (
    FRESH_BATCH,
    FRESH_REQUESTS,
    Command,
    Failure,
    Proxy,
    Request,
    cpu_seconds,
    output_of,
)
from shapes import SHAPES, Shape

CONNECTIONS = 64
PACED_CONNECTIONS = 16
IDLE_CONNECTIONS = 10_000
HANDSHAKES = 1000
# A turn opens its connections anew. Over TLS it lasts this many times longer, or slow handshakes would pass for slow requests.
TLS_STRETCH = 5


@dataclass
class Sample:
    cpu_us: float
    rate: float
    store_us: float
    answered: int
    latencies_us: list[int] = field(default_factory=list)


def warm(proxy: Proxy) -> None:
    """Lets the proxy see every caller, and fill its pool of backend connections."""
    use_up_low_limit(proxy)
    if proxy.row.large:
        wrk(proxy, proxy.requests, count=CONNECTIONS)
    elif proxy.entry.fresh:
        wrk(proxy, proxy.requests[: proxy.entry.callers], count=proxy.entry.callers)
    else:
        wrk(proxy, proxy.requests, count=len(proxy.requests) + CONNECTIONS)


def use_up_low_limit(proxy: Proxy) -> None:
    if proxy.entry.throttled:
        for _ in range(THROTTLED_PER_HOUR):
            proxy.ask(*proxy.requests[0])


def shape_of(proxy: Proxy) -> Shape:
    return SHAPES[proxy.entry.request or proxy.row.request]


def measure(proxy: Proxy, turn: int, seconds: int) -> Sample:
    """One round at full speed."""
    if proxy.entry.fresh:
        batch = proxy.requests[proxy.entry.callers + turn * FRESH_BATCH :][:FRESH_BATCH]
        return metered(proxy, lambda: wrk(proxy, batch, count=FRESH_REQUESTS))
    if proxy.row.load == "http2":
        return metered(proxy, lambda: h2load(proxy, "h2", f"-D{seconds}", "-c8", f"-m{CONNECTIONS // 8}"))
    if proxy.row.load == "handshakes":
        # wrk would resume its sessions; h2load does not. A timed h2load that reconnects may never end, hence a count.
        return metered(proxy, lambda: h2load(proxy, "http/1.1", f"-n{HANDSHAKES}", "--h1", "-c16", "-H", "Connection: close"))
    return metered(proxy, lambda: wrk(proxy, proxy.requests, seconds=seconds * (TLS_STRETCH if proxy.entry.tls else 1)))


def paced(proxy: Proxy, rate: int, seconds: int) -> Sample:
    log = proxy.folder / "latencies.tsv"
    log.unlink(missing_ok=True)
    options = [f"-D{seconds}", "--h1", f"-c{PACED_CONNECTIONS}", f"--rps={rate / PACED_CONNECTIONS:.1f}", f"--log-file={log}"]
    sample = metered(proxy, lambda: h2load(proxy, "http/1.1", *options))
    sample.latencies_us = [int(line.split()[2]) for line in log.read_text().splitlines()]
    return sample


def one_at_a_time(proxy: Proxy, count: int) -> None:
    """Exactly `count` requests, which no timing can batch in different ways."""
    use_up_low_limit(proxy)
    shape = shape_of(proxy)
    with socket.create_connection(("127.0.0.1", proxy.port), 30) as client:
        for path, header in itertools.islice(itertools.cycle(proxy.requests), count):
            # One write, so that a body is always read with its head.
            client.sendall(f"{shape.method} {path} HTTP/1.1\r\nHost: 127.0.0.1:{proxy.port}\r\n{header}\r\n{shape.rest()}".encode())
            response = http.client.HTTPResponse(client)
            response.begin()
            response.read()
            if response.status != proxy.entry.status:
                raise Failure(f"{proxy.entry.label} answered {response.status}")


def hold_idle(proxy: Proxy) -> float:
    """Resident memory while many connections, each used once, stay open."""
    path, header = proxy.requests[0]
    request = f"GET {path} HTTP/1.1\r\nHost: api.example.com\r\n{header}\r\n\r\n".encode()
    with contextlib.ExitStack() as stack:
        for _ in range(IDLE_CONNECTIONS // 50):
            clients = [stack.enter_context(socket.create_connection(("127.0.0.1", proxy.port), 10)) for _ in range(50)]
            for client in clients:
                client.sendall(request)
            if not all(client.recv(4096).startswith(b"HTTP/1.1 200") for client in clients):
                raise Failure(f"{proxy.entry.label} did not answer 200 on every connection")
        if len(list(Path(f"/proc/{proxy.process.pid}/fd").iterdir())) < IDLE_CONNECTIONS:
            raise Failure(f"{proxy.entry.label} did not keep the connections open")
        return proxy.resident_mib()


def metered(proxy: Proxy, send: Callable[[], int]) -> Sample:
    def meters() -> tuple[float, float, float]:
        return cpu_seconds(proxy.process), cpu_seconds(proxy.store) if proxy.store else 0, time.monotonic()

    before = meters()
    answered = send()
    cpu, store, elapsed = (end - start for start, end in zip(before, meters()))
    return Sample(cpu / answered * 1e6, answered / elapsed, store / answered * 1e6, answered)


def wrk(proxy: Proxy, requests: list[Request], seconds: int = 120, count: int = 0) -> int:
    file = proxy.folder / "requests.tsv"
    file.write_text("".join(f"{path}\t{header}\n" for path, header in requests))
    connections = 8 if proxy.row.large else CONNECTIONS
    shape = shape_of(proxy)
    options: Command = ["-t1", f"-c{connections}", f"-d{seconds}", "--timeout", "30", "-s", Path(__file__).with_name("requests.lua")]
    output = output_of([*handshake.wrk_command(proxy), *options, proxy.url(), "--", file, str(proxy.entry.status), str(count), shape.method, shape.rest()])
    found = re.search(r"answered ([1-9]\d*) wrong (\d+)\n", output)
    # nginx's slowest limit still lets one request a minute through.
    leaked = 1 + seconds // 60 if proxy.entry.throttled and proxy.entry.program == "nginx" else 0
    if not found or int(found[2]) > leaked:
        raise Failure(f"{proxy.entry.label} did not always answer {proxy.entry.status}:\n{output}")
    return int(found[1])


def h2load(proxy: Proxy, protocol: str, *options: str) -> int:
    path, header = proxy.requests[0]
    output = output_of(["h2load", *handshake.H2LOAD_OPTIONS, *options, "-H", header, proxy.url(path)])
    found = re.search(r"([1-9]\d*) succeeded, 0 failed, 0 errored.*\nstatus codes: \d+ 2xx, 0 3xx, 0 4xx, 0 5xx", output)
    if not found or f"Application protocol: {protocol}\n" not in output:
        raise Failure(f"{proxy.entry.label} did not always answer 200 over {protocol}:\n{output}")
    if proxy.load_tls and handshake.H2LOAD_REPORT not in output:
        raise Failure(f"{proxy.entry.label} did not agree on {handshake.GROUP} and {handshake.CIPHER}:\n{output}")
    return int(found[1])
