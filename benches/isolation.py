#!/usr/bin/env python3
"""Measures what the worst bodies, tokens and files take of Portcullis's memory and of a bystander's time."""

import argparse
import contextlib
import hmac
import http.client
import os
import shutil
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from statistics import median, quantiles

from credentials import base64url, compact
from rig import Failure, Rig

MIB = 1 << 20
CAP_MIB = 512
TARGET_MS = 5
CALLERS = 8
JSON, FORM = "application/json", "application/x-www-form-urlencoded"
SECRET = "a secret that only this benchmark signs with"

# The schema follows a body to any depth, and the header has it parsed a second time.
ROUTES = f"""
[auth.users]
type = "jwt"
algorithms = "HS256"
secret = "{SECRET}"
roles = "claim:groups"
forward_credentials = false

[[route]]
match = "/plain"
auth = "none"

[[route]]
match = "/token"
auth = "users"

[[route]]
match = "/checked"
auth = "none"
forward_headers.X-Name = "body:/name"
validate.refuse_unknown = true
validate.body.items."$ref" = "#"
validate.body.additionalProperties."$ref" = "#"
validate.body.properties.a."$ref" = "#"
"""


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


def capped(binary: Path, *arguments: str) -> list[str]:
    return ["sh", "-c", f'ulimit -d {CAP_MIB << 10} && exec "$0" "$@"', str(binary), *arguments]


def settings(port: int, backend_port: int) -> str:
    return f"""
server = {{ admin = "127.0.0.1:0", threads = 1, trusted_proxies = "127.0.0.1" }}
listener.address = "127.0.0.1:{port}"
upstream.api.servers = "http://127.0.0.1:{backend_port}"
defaults.upstream = "api"
"""


class Gateway:
    """A fresh process on one core, under the cap. It ends with `stack`."""

    def __init__(self, stack: contextlib.ExitStack, rig: Rig, binary: Path) -> None:
        self.port: int = rig.free_port()
        (rig.folder / "gateway.toml").write_text(settings(self.port, rig.backend_port) + ROUTES)
        self.process = rig.start(stack, capped(binary, "run"), self.port, {rig.proxy_core})

    def connect(self) -> contextlib.closing[http.client.HTTPConnection]:
        return contextlib.closing(http.client.HTTPConnection("127.0.0.1", self.port, timeout=120))

    def peak_mib(self) -> int:
        if self.process.poll() is not None:
            raise Failure(f"the gateway ended with {self.process.returncode}")
        status = Path(f"/proc/{self.process.pid}/status").read_text()
        return int(status.partition("VmHWM:")[2].split()[0]) >> 10


def send(client: http.client.HTTPConnection, path: str, headers: dict[str, str], body: bytes | None = None) -> None:
    client.request("POST" if body else "GET", path, body, headers)
    response = client.getresponse()
    response.read()
    if response.status != 200:
        raise Failure(f"{path} got {response.status}")


def bystander_ms(gateway: Gateway, seconds: float) -> list[float]:
    """The times of small requests, sent a few milliseconds apart."""
    times = []
    deadline = time.monotonic() + seconds
    with gateway.connect() as client:
        while time.monotonic() < deadline:
            start = time.perf_counter()
            send(client, "/plain", {})
            times.append((time.perf_counter() - start) * 1e3)
            time.sleep(0.003)
    return times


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


def peak_with_full_buffers(rig: Rig, binary: Path, seconds: float) -> int:
    """Unfinished bodies take all of `max_buffered` that the callers do not need."""
    head = f"POST /checked HTTP/1.1\r\nHost: a\r\nContent-Type: {JSON}\r\nContent-Length: {MIB}\r\n"
    with contextlib.ExitStack() as stack:
        gateway = Gateway(stack, rig, binary)
        for caller in range(255 - CALLERS):
            holder = stack.enter_context(socket.create_connection(("127.0.0.1", gateway.port), 30))
            holder.sendall(f"{head}X-Forwarded-For: 198.51.100.{caller}\r\n\r\n".encode() + b" " * (MIB - 1))
        with flood(gateway, worst_bodies()):
            time.sleep(seconds)
        return gateway.peak_mib()


def peak_with_tokens(rig: Rig, binary: Path, count: int, groups: object) -> int:
    head = base64url(compact({"alg": "HS256"}))
    with contextlib.ExitStack() as stack:
        gateway = Gateway(stack, rig, binary)
        client = stack.enter_context(gateway.connect())
        for index in range(count):
            signed = f"{head}.{base64url(compact({'sub': str(index), 'exp': 4102444800, 'groups': groups}))}"
            signature = base64url(hmac.digest(SECRET.encode(), signed.encode(), "sha256"))
            send(client, "/token", {"Authorization": f"Bearer {signed}.{signature}"})
        return gateway.peak_mib()


def check(rig: Rig, binary: Path, config: Iterable[str], keys: int = 0) -> str:
    """The peak of `portcullis check`, and what it made of the files."""
    with (rig.folder / "keys.toml").open("w") as file:
        file.writelines(f'[[key]]\nid = "user-{index}"\nhash = "sha256:{index:064x}"\ntenant = "acme"\n' for index in range(keys))
    with (rig.folder / "gateway.toml").open("w") as file:
        file.write(settings(8080, rig.backend_port) + 'auth.keys = { type = "api_key", file = "keys.toml" }\n')
        file.writelines(config)

    with subprocess.Popen(capped(binary, "check"), cwd=rig.folder, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True) as process:
        said = process.stderr.read() if process.stderr else ""
        _, status, usage = os.wait4(process.pid, 0)
    if status != 0 and "too large" not in said:
        raise Failure(f"check ended with {os.waitstatus_to_exitcode(status)}: {said[:500]}")
    return f"{usage.ru_maxrss >> 10}; {'loads' if status == 0 else 'too large'}"


def routes(count: int) -> Iterator[str]:
    return (f'[[route]]\nmatch = "GET /r{index:07}/{{id}}"\nauth = "keys"\n' for index in range(count))


def measure_memory(rig: Rig, binary: Path, seconds: float) -> None:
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
    row(f"`max_buffered` full, and {CALLERS} callers who send the worst bodies", peak_with_full_buffers(rig, binary, seconds))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--binary", type=Path, default=Path(__file__).parent.parent / "target/release/portcullis")
    parser.add_argument("--seconds", type=float, default=3, help="the length of each flood")
    parser.add_argument("--only", choices=["time", "memory"])
    options = parser.parse_args()
    binary = options.binary.resolve()

    with contextlib.ExitStack() as stack:
        rig = Rig(stack, {"nginx": shutil.which("nginx") or "/usr/sbin/nginx"}, None)
        rig.start_backend(stack)
        if options.only != "time":
            measure_memory(rig, binary, options.seconds)
            print()
        if options.only != "memory" and measure_bystander(rig, binary, options.seconds) >= TARGET_MS:
            sys.exit(f"a bystander's median is not under {TARGET_MS} ms")


if __name__ == "__main__":
    main()
