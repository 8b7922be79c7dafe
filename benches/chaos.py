#!/usr/bin/env python3
"""Counts the requests that Portcullis, nginx and HAProxy lose while their backends fail.

All three stand before the same backends at the same time, so they meet the same faults. Requests go out on a
schedule, whether or not earlier ones are answered. One is lost unless it gets a 200; the client never retries.

Each proxy has the same timeouts and retries, prefers the server with the fewest requests, sends a GET or a PUT
again after an error or a timeout, and rests a server after one failure. nginx has no active health checks, and
reaches HTTP/2 backends through its gRPC module. HAProxy rests a server only for a failed connection or two failed
checks: `observe layer7` with a limit of one error can mark every server down, and loses far more.
"""

import asyncio
import contextlib
import itertools
import random
import signal
import subprocess
import sys
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

from rig import Failure, Rig, argument_parser, find_programs, versions

HERE = Path(__file__).resolve().parent

VERSIONS = ("1", "2")
METHODS = ("GET", "PUT", "POST")
SERVERS = 3
SERVICE_MS = 10
BODY = b"x" * 1024

CONNECT_MS = 500
TIMEOUT_MS = 1000
RETRIES = 2
CHECK_MS = 500
REST_MS = 2000
CLIENT_SECONDS = 6

# What befalls one server of each version, by the second of its round. None starts it again.
ROUND: list[tuple[float, signal.Signals | None]] = [
    (0.5, signal.SIGUSR2),
    (1.0, signal.SIGUSR2),
    (1.5, signal.SIGUSR2),
    (2.0, signal.SIGTERM),
    (3.0, None),
    (5.5, signal.SIGKILL),
    (6.5, None),
    (9.0, signal.SIGSTOP),
    (11.5, signal.SIGCONT),
]
ROUND_SECONDS = 12


class Backend:
    """One Node server, which can be started again on its port."""

    def __init__(self, stack: contextlib.ExitStack, rig: Rig, version: str) -> None:
        self.folder = rig.folder
        self.port = rig.free_port()
        self.command = [rig.programs["node"], str(HERE / "chaos_backend.mjs"), version, str(self.port), str(SERVICE_MS)]
        self.process = rig.start(stack, self.command, self.port, {rig.load_core})
        stack.callback(self.stop)

    def stop(self) -> None:
        self.process.kill()
        self.process.wait()

    def restart(self) -> None:
        """Does not wait until it listens, since the load must go on."""
        self.stop()
        self.process = subprocess.Popen(self.command, cwd=self.folder)


def portcullis(rig: Rig, port: int, version: str, servers: list[int]) -> list[str]:
    config = rig.folder / f"{port}.toml"
    config.write_text(f"""
{rig.quiet_gateway(port)}
[upstream.api]
servers = {[f"http://127.0.0.1:{server}" for server in servers]}
http2 = {"true" if version == "2" else "false"}
balance = "least_requests"
connect_timeout = "{CONNECT_MS}ms"
timeout = "{TIMEOUT_MS}ms"
retries = {RETRIES}
retry_timeouts = "idempotent"
eject_after = 1
eject_for = "{REST_MS}ms"
health = {{ path = "/", interval = "{CHECK_MS}ms", timeout = "{CHECK_MS}ms", fall = 2, rise = 1 }}
[[route]]
match = "/"
auth = "none"
upstream = "api"
""")
    return [rig.programs["portcullis"], "run", "-c", str(config)]


def nginx(rig: Rig, port: int, version: str, servers: list[int]) -> list[str]:
    if version == "2":
        module, forward = "grpc", "grpc_pass grpc://api;"
    else:
        module, forward = "proxy", 'proxy_pass http://api; proxy_http_version 1.1; proxy_set_header Connection "";'

    config = rig.folder / f"{port}.conf"
    config.write_text(f"""
daemon off;
master_process off;
pid {port}.pid;
events {{ worker_connections 1000; }}
http {{
    access_log off;
    keepalive_requests 1000000;
    {" ".join(f"{kind}_temp_path {port}-{kind};" for kind in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi"))}
    upstream api {{
        least_conn;
        {" ".join(f"server 127.0.0.1:{server} max_fails=1 fail_timeout={REST_MS // 1000}s;" for server in servers)}
        keepalive 64;
    }}
    server {{
        listen 127.0.0.1:{port};
        location / {{
            {forward}
            {module}_connect_timeout {CONNECT_MS}ms;
            {module}_read_timeout {TIMEOUT_MS}ms;
            {module}_next_upstream error timeout invalid_header;
            {module}_next_upstream_tries {RETRIES + 1};
        }}
    }}
}}
""")
    return [rig.programs["nginx"], "-e", "stderr", "-p", str(rig.folder), "-c", str(config)]


def haproxy(rig: Rig, port: int, version: str, servers: list[int]) -> list[str]:
    lines = "\n    ".join(f"server s{server} 127.0.0.1:{server}" for server in servers)
    config = rig.folder / f"{port}.cfg"
    config.write_text(f"""
global
    nbthread 1
    maxconn 1000
    no strict-limits
defaults
    mode http
    timeout connect {CONNECT_MS}ms
    timeout server {TIMEOUT_MS}ms
    timeout check {CHECK_MS}ms
    timeout client 75s
frontend gateway
    bind 127.0.0.1:{port}
    option http-buffer-request
    default_backend api
backend api
    balance leastconn
    http-reuse safe
    retries {RETRIES}
    option redispatch 1
    retry-on conn-failure empty-response junk-response response-timeout
    http-request disable-l7-retry if METH_POST
    option httpchk
    http-check send meth GET uri / ver HTTP/1.1 hdr host localhost
    default-server check inter {CHECK_MS}ms fastinter 100ms fall 2 rise 1 observe layer4 error-limit 1 on-error mark-down {"proto h2 check-proto h2" if version == "2" else ""}
    {lines}
""")
    return [rig.programs["haproxy"], "-db", "-f", str(config)]


# Each writes the config for a port, a version and the backends' ports, and returns the command.
PROXIES: dict[str, Callable[[Rig, int, str, list[int]], list[str]]] = {"Portcullis": portcullis, "nginx": nginx, "HAProxy": haproxy}


@dataclass
class Client:
    """The keep-alive connections to one proxy, and what became of their requests."""

    proxy: str
    version: str
    port: int
    sent: int = 0
    lost: Counter[str] = field(default_factory=Counter)
    # When each lost request was sent, and what it got.
    losses: list[tuple[float, str]] = field(default_factory=list)
    idle: list[tuple[asyncio.StreamReader, asyncio.StreamWriter]] = field(default_factory=list)

    async def send(self, method: str) -> None:
        self.sent += 1
        request_id, due = f"{self.port}-{self.sent}", time.monotonic()
        try:
            outcome = await asyncio.wait_for(self.exchange(method, request_id), CLIENT_SECONDS)
        except (OSError, EOFError, TimeoutError) as error:
            outcome = type(error).__name__

        if outcome != "200":
            self.lost[method] += 1
            self.losses.append((due, f"{self.proxy}, HTTP/{self.version}: {method} got {outcome}"))

    async def exchange(self, method: str, request_id: str) -> str:
        """Returns the status. Only a connection that brought a 200 is used again."""
        reader, writer = self.idle.pop() if self.idle else await asyncio.open_connection("127.0.0.1", self.port)
        body = b"" if method == "GET" else BODY
        with contextlib.ExitStack() as stack:
            stack.callback(writer.close)
            writer.write(f"{method} / HTTP/1.1\r\nHost: localhost\r\nX-Id: {request_id}\r\nContent-Length: {len(body)}\r\n\r\n".encode() + body)
            head = (await reader.readuntil(b"\r\n\r\n")).decode().lower()
            status = head.split()[1]
            if status != "200":
                return status

            await reader.readuntil(b"0\r\n\r\n" if "chunked" in head else b"ok")
            if "connection: close" not in head:
                stack.pop_all()
                self.idle.append((reader, writer))
            return status


def main() -> None:
    parser = argument_parser(__doc__, with_peers=True)
    parser.add_argument("--rounds", type=int, choices=range(1, 41), metavar="1..40", default=5, help=f"of {ROUND_SECONDS} s each (default: 5)")
    parser.add_argument("--rate", type=int, choices=range(1, 501), metavar="1..500", default=150, help="requests a second for each row (default: 150)")
    parser.add_argument("--losses", action="store_true", help="list each lost request, with the second at which it was sent")
    options = parser.parse_args()
    programs = find_programs(options.binary, "nginx", "haproxy", "node", system_peers=options.system_peers)
    print(versions(programs, "portcullis", "nginx", "haproxy") + ".", flush=True)
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))

    with contextlib.ExitStack() as stack:
        rig = Rig(stack, programs, None)
        backends = {version: [Backend(stack, rig, version) for _ in range(SERVERS)] for version in VERSIONS}
        clients = []
        for version, (proxy, command) in itertools.product(VERSIONS, PROXIES.items()):
            port = rig.free_port()
            rig.start(stack, command(rig, port, version, [backend.port for backend in backends[version]]), port, {rig.proxy_core})
            clients.append(Client(proxy, version, port))

        start = asyncio.run(run(clients, list(backends.values()), options.rounds, options.rate))
        posts = Counter((rig.folder / "posts").read_text().split())

    print(f"{options.rounds} rounds of {ROUND_SECONDS} s. In each, one of {SERVERS} servers ends its connections three times, restarts, is killed and hangs.\n")
    report(clients, posts)
    if options.losses:
        for due, loss in sorted(loss for client in clients for loss in client.losses):
            print(f"{due - start:6.2f} s  {loss}")


async def run(clients: list[Client], groups: list[list[Backend]], rounds: int, rate: int) -> float:
    """Returns when the first round began."""
    for client in clients:
        await prove(client)

    start = time.monotonic()
    await asyncio.gather(load(clients, start, rounds * ROUND_SECONDS, rate), faults(groups, start, rounds))
    for client in clients:
        for _, writer in client.idle:
            writer.close()
    return start


async def prove(client: Client) -> None:
    """With no fault, every method is served."""
    for method in METHODS:
        status = await asyncio.wait_for(client.exchange(method, f"proof-{client.port}"), CLIENT_SECONDS)
        if status != "200":
            raise Failure(f"{client.proxy} answered a {method} for an HTTP/{client.version} backend with {status} before any fault")


async def load(clients: list[Client], start: float, seconds: int, rate: int) -> None:
    # Seeded. In a fixed order, one server would get every POST, and one proxy would meet each fault first.
    chance = random.Random(1)
    requests = []
    for tick in range(seconds * rate):
        await asyncio.sleep(start + tick / rate - time.monotonic())
        method = chance.choice(METHODS)
        for client in chance.sample(clients, len(clients)):
            requests.append(asyncio.create_task(client.send(method)))
    await asyncio.gather(*requests)


async def faults(groups: list[list[Backend]], start: float, rounds: int) -> None:
    for number, (second, fault) in itertools.product(range(rounds), ROUND):
        await asyncio.sleep(start + number * ROUND_SECONDS + second - time.monotonic())
        for group in groups:
            backend = group[number % SERVERS]
            if fault is None:
                backend.restart()
            else:
                backend.process.send_signal(fault)


def report(clients: list[Client], posts: Counter[str]) -> None:
    print("| Proxy | Backends | Requests | Lost | GET | PUT | POST | POSTs delivered twice |\n|---|---|---|---|---|---|---|---|")
    totals: Counter[str] = Counter()
    for client in clients:
        twice = sum(count > 1 for request_id, count in posts.items() if request_id.startswith(f"{client.port}-"))
        by_method = " | ".join(str(client.lost[method]) for method in METHODS)
        version = "HTTP/2" if client.version == "2" else "HTTP/1.1"
        print(f"| {client.proxy} | {version} | {client.sent} | {client.lost.total()} | {by_method} | {twice} |")
        totals[client.proxy] += client.lost.total()

    print("\nLost in all: " + ", ".join(f"{proxy} {totals[proxy]}" for proxy in PROXIES) + ".")


if __name__ == "__main__":
    try:
        main()
    except Failure as failure:
        sys.exit(f"error: {failure}")
