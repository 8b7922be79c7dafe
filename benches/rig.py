"""Starts, checks and meters the processes under test."""

import argparse
import contextlib
import http.client
import os
import re
import shutil
import socket
import ssl
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path

import configs
import peers
from credentials import (
    Credentials,
    api_keys,
    forged,
    login_cookie,
    nip98_events,
    opaque_token,
)
from rows import Entry, Row

ROOT = Path(__file__).resolve().parent.parent
VERSION_FLAGS = {"portcullis": "--version", "haproxy": "-v", "envoy": "--version", "nginx": "-v"}

# Requests in one round where no credential may be sent twice, and spares for those in flight at its end.
FRESH_REQUESTS = 5000
FRESH_BATCH = FRESH_REQUESTS + 200

Command = Sequence[str | Path]
Process = subprocess.Popen[bytes]
# A path and a header line.
Request = tuple[str, str]


class Failure(Exception):
    """The measurement would not mean what it says."""


class Rig:
    """What all rows share: two cores, the programs, the credentials and the backend."""

    def __init__(self, stack: contextlib.ExitStack, programs: dict[str, str], credentials: Credentials | None) -> None:
        self.programs, self._credentials = programs, credentials
        cores = sorted(os.sched_getaffinity(0))
        if len(cores) < 2:
            raise Failure("the benchmark needs two cores")
        self.load_core, self.proxy_core = cores[0], cores[-1]
        # The load generators inherit this.
        os.sched_setaffinity(0, {self.load_core})
        self.folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="portcullis-bench-")))
        self._ports: set[int] = set()

    @property
    def credentials(self) -> Credentials:
        if not self._credentials:
            raise Failure("this rig was given no credentials")
        return self._credentials

    def start_backend(self, stack: contextlib.ExitStack) -> None:
        self.backend_port = self.free_port()
        self.start(stack, configs.backend(self), self.backend_port, {self.load_core})

    def start_redis(self, stack: contextlib.ExitStack) -> tuple[Process, int]:
        """Returns it with its port."""
        port = self.free_port()
        return self.start(stack, ["redis-server", "--bind", "127.0.0.1", "--port", str(port), "--save", ""], port, {self.load_core}), port

    def free_port(self) -> int:
        while True:
            with socket.create_server(("127.0.0.1", 0)) as listener:
                port = listener.getsockname()[1]
            if port not in self._ports:
                self._ports.add(port)
                return port

    def quiet_gateway(self, port: int) -> str:
        """The start of a config for Portcullis on `port`, with one thread and no access log."""
        return f"""
[server]
admin = "127.0.0.1:{self.free_port()}"
threads = 1
[[listener]]
address = "127.0.0.1:{port}"
[log]
access = false
"""

    def log(self, port: int) -> Path:
        """The output of the process on `port`. It may be emptied while that runs."""
        return self.folder / f"{port}.log"

    def start(self, stack: contextlib.ExitStack, command: Command, port: int, cores: set[int]) -> Process:
        """Returns once the process listens. It ends with `stack`."""
        log = self.log(port)
        with log.open("ab") as output:
            process = subprocess.Popen(command, stdout=output, stderr=output, cwd=self.folder, preexec_fn=lambda: os.sched_setaffinity(0, cores))  # noqa: PLW1509 (no threads here)
        stack.callback(log.unlink)
        stack.callback(process.wait)
        stack.callback(process.kill)
        deadline = time.monotonic() + 60
        while process.poll() is None and time.monotonic() < deadline:
            with contextlib.suppress(OSError), socket.create_connection(("127.0.0.1", port), 1):
                return process
            time.sleep(0.02)
        raise Failure(f"{command[0]} did not start:\n{log.read_text()[-2000:]}")


class Proxy:
    """One running entry of a row, with the requests that will be sent to it."""

    store: Process | None
    store_port: int | None
    provider_port: int | None

    def __init__(self, stack: contextlib.ExitStack, rig: Rig, row: Row, entry: Entry, rounds: int = 0, under: Command = ()) -> None:
        self.rig, self.row, self.entry = rig, row, entry
        self.admin_port = rig.free_port()
        self.folder = Path(tempfile.mkdtemp(dir=rig.folder))
        self.port = self.load_port = rig.free_port()
        self.load_tls = entry.tls
        count = entry.callers + (rounds * FRESH_BATCH if entry.fresh else 0)
        # Only a running gateway gives out login cookies, and it needs its API keys in order to start.
        self.requests = [] if entry.auth == "login" else self._requests(count)
        self.store = self.store_port = self.provider_port = None
        if entry.auth in ("introspection", "login"):
            self.provider_port = rig.free_port()
            provider: Command = [sys.executable, Path(__file__).resolve().with_name("provider.py"), str(self.provider_port), rig.credentials.folder]
            rig.start(stack, provider, self.provider_port, {rig.load_core})
        if entry.shared_limit:
            self.store, self.store_port = rig.start_redis(stack)
        self.command = peers.COMMANDS[entry.program](self)
        cores = {rig.proxy_core} if entry.threads == 1 else {rig.proxy_core, rig.load_core}
        self.process = rig.start(stack, [*under, *self.command], self.port, cores)
        if entry.tunnelled:
            self.load_port, self.load_tls = rig.free_port(), False
            rig.start(stack, configs.tunnel(self, self.load_port), self.load_port, {rig.load_core})
        self.requests = self.requests or self._requests(count)
        self._prove()
        self.idle_mib = self.resident_mib()
        if entry.forged:
            self.requests = [(path, forged(header, entry.forged)) for path, header in self.requests]

    def _requests(self, count: int) -> list[Request]:
        entry = self.entry
        paths = ["/r0/large" if self.row.large else f"/r{index % entry.routes}/items" for index in range(max(count, entry.routes))]
        if entry.auth == "jwt":
            headers = self.rig.credentials.jwts(count)
        elif entry.auth == "api_key":
            headers = api_keys(count, self.folder / "keys.toml")
        elif entry.auth == "introspection":
            headers = [f"Authorization: Bearer {opaque_token(index)}" for index in range(count)]
        elif entry.auth == "login":
            headers = [login_cookie(self.port, index) for index in range(count)]
        elif entry.auth == "mtls":
            headers = ["Accept: */*"]
        else:
            headers = self._events(paths)
        return [(path, headers[index % len(headers)]) for index, path in enumerate(paths)]

    def _events(self, paths: list[str]) -> list[str]:
        """A reusable event names only the origin."""
        return nip98_events(paths if self.entry.auth == "strict" else ["/"] * len(paths))

    def _prove(self) -> None:
        """A bad credential is refused, and a good one reaches the backend with its identity."""
        if not self.entry.policy:
            return
        path = "/r0/identity"
        good = self._events([path])[0] if self.entry.auth in ("strict", "reusable") else self.requests[0][1]
        for bad in ["Accept: */*"] + ([] if self.entry.auth == "mtls" else [forged(good)]):
            status, _ = self.ask(path, bad)
            if status != 401:
                raise Failure(f"{self.entry.label} answered a bad credential with {status}")
        status, body = self.ask(path, good, tunnelled=True)
        if status != 200 or len(body.split()) != (3 if self.entry.identity_token else 2):
            raise Failure(f"{self.entry.label} answered a good credential with {status} {body!r}")

    def ask(self, path: str, *headers: str, body: str | None = None, source: str = "127.0.0.1", tunnelled: bool = False) -> tuple[int, bytes]:
        """One request: a GET, or with a body a POST."""
        port, tls = (self.load_port, self.load_tls) if tunnelled else (self.port, self.entry.tls)
        client: http.client.HTTPConnection
        if tls:
            context = ssl.create_default_context(cafile=self.rig.credentials.folder / "ca.pem")
            client = http.client.HTTPSConnection("127.0.0.1", port, timeout=30, source_address=(source, 0), context=context)
        else:
            client = http.client.HTTPConnection("127.0.0.1", port, timeout=30, source_address=(source, 0))
        with contextlib.closing(client):
            client.request("POST" if body else "GET", path, body, dict(header.split(": ", 1) for header in headers))
            response = client.getresponse()
            return response.status, response.read()

    def url(self, path: str = "") -> str:
        return f"{'https' if self.load_tls else 'http'}://127.0.0.1:{self.load_port}{path}"

    def resident_mib(self) -> float:
        return int(Path(f"/proc/{self.process.pid}/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE") / 2**20

    def check_seconds(self) -> float:
        start = time.monotonic()
        subprocess.run([self.command[0], "check", *self.command[2:]], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL, check=True)
        return time.monotonic() - start


def argument_parser(description: str | None, with_peers: bool = False) -> argparse.ArgumentParser:
    """With the options that all scripts share."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--binary", type=lambda text: Path(text).resolve(), default=ROOT / "target/release/portcullis", help="default: the release build")
    if with_peers:
        parser.add_argument("--system-peers", action="store_true", help="measure the system's HAProxy and nginx, not those in .tools/peers")
    return parser


def positive(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError("must be at least 1")
    return int(text)


def locate(command: str, system_peers: bool = False) -> str:
    """Its path, or nothing. A peer in .tools comes before the system's."""
    unstable = [] if system_peers else [str(peers.UNSTABLE / "bin")]
    return shutil.which(command, path=os.pathsep.join([*unstable, str(ROOT / ".tools/venv/bin"), os.environ["PATH"], "/usr/sbin"])) or ""


def find_programs(binary: Path, *others: str, system_peers: bool = False) -> dict[str, str]:
    """The paths of "portcullis" and of the other programs, by name."""
    programs = {}
    for name, command in {"portcullis": str(binary.resolve()), **{name: name for name in others}}.items():
        programs[name] = locate(command, system_peers)
        if not programs[name]:
            raise Failure(f"{command} is missing")
    return programs


def versions(programs: dict[str, str], *names: str) -> str:
    """Also says where HAProxy and nginx come from."""
    described = []
    for name in names:
        output = output_of([programs[name], VERSION_FLAGS.get(name, "--version")])
        number = re.search(r"\d+\.\d+\.\d+", output)
        if not number:
            raise Failure(f"{programs[name]} gave no version:\n{output}")

        source = "Debian unstable's" if peers.is_unstable(programs[name]) else "the system's, which may be old"
        described.append(f"{name} {number[0]} ({source})" if name in ("haproxy", "nginx") else f"{name} {number[0]}")
    return ", ".join(described)


def output_of(command: Command) -> str:
    return subprocess.run(command, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, check=False).stdout


def cpu_seconds(process: Process) -> float:
    """Time on a core, user and kernel, over all threads."""
    total = 0
    for thread in Path(f"/proc/{process.pid}/task").iterdir():
        with contextlib.suppress(FileNotFoundError, ProcessLookupError):
            total += int((thread / "schedstat").read_text().split()[0])
    return total / 1e9
