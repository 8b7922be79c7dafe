#!/usr/bin/env python3
"""Upgrades a running first release by SIGUSR2 under load, and goes back. Fails if a request or a count is lost.

A second gateway of the first release serves from the same Redis throughout. Each switch is first tried with a
config that is refused. Slow responses, an upload and a WebSocket are in flight during each.
"""

import contextlib
import http.client
import itertools
import json
import os
import select
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from credentials import AUDIENCE, ISSUER, Credentials
from rig import ROOT, Failure, Rig, argument_parser, find_programs
from upgrade_traffic import LIMIT, Answer, Outcome, Request, make_cases, make_plan

HERE = Path(__file__).resolve().parent
FIRST_RELEASE = "ff0a115"

# Each process sends its name in `X-Process`.
OLD, NEW, OLD_AGAIN, BESIDE = "old", "new", "old again", "second gateway"
ANSWERS_A_STEP = 1000
WAIT_SECONDS = 60
FAULTS_SHOWN = 20


class Gateway:
    """One installed binary, its config, and whichever process serves them now."""

    def __init__(self, stack: contextlib.ExitStack, rig: Rig, policy: str, binary: Path, name: str) -> None:
        self.rig, self.policy = rig, policy
        self.port, self.tls_port, self.admin_port = rig.free_port(), rig.free_port(), rig.free_port()
        self.program, self.config = rig.folder / f"portcullis-{self.port}", rig.folder / f"{self.port}.toml"
        self.install(binary)
        self.configure(name)

        # Its successors are not our children, but stay in its process group.
        process = rig.start(stack, ["setsid", self.program, "run", "-c", self.config], self.port, {rig.load_core, rig.proxy_core})
        stack.callback(end_group, process.pid)
        self.pid = process.pid
        wait_until(lambda: self.logged("started"), f"{name} to start")

    def install(self, binary: Path) -> None:
        """By renaming, as a package manager does."""
        Path(shutil.copy(binary, self.rig.folder / "unpacked")).replace(self.program)

    def configure(self, name: str, mistake: str = "") -> None:
        """The file is not watched, so only the next process reads it."""
        keys = self.rig.credentials.folder
        self.config.write_text(f"""
{mistake}
server = {{ admin = "127.0.0.1:{self.admin_port}", threads = 2, watch = false, drain_timeout = "{2 * WAIT_SECONDS}s" }}
log.access = false
listener = [
  {{ address = "127.0.0.1:{self.port}" }},
  {{ address = "127.0.0.1:{self.tls_port}", certificates = [{{ cert = "{keys}/server.pem", key = "{keys}/server.key" }}] }},
]
defaults = {{ upstream = "api", audit = false, errors.reasons = true, response_headers.set.X-Process = "{name}" }}
{self.policy}""")

    def logged(self, message: str) -> list[dict[str, Any]]:
        lines = self.rig.log(self.port).read_text().split("\n")[:-1]
        return [json.loads(line) for line in lines if f'"message":"{message}"' in line]

    def signal_upgrade(self) -> bool:
        """Whether a new process took over."""
        starts, failures = len(self.logged("started")), len(self.logged("upgrade failed"))
        os.kill(self.pid, signal.SIGUSR2)
        wait_until(lambda: self.logged("started")[starts:] or self.logged("upgrade failed")[failures:], "the outcome of SIGUSR2")
        self.pid = self.logged("started")[-1]["pid"]
        return len(self.logged("started")) > starts

    def notices(self) -> str:
        """The end of its output, without the refusals."""
        return "\n".join([line for line in self.rig.log(self.port).read_text().splitlines() if '"request_id"' not in line][-20:])


class Load:
    """The clients of upgrade_load.mjs, which run until `finish`."""

    def __init__(self, stack: contextlib.ExitStack, rig: Rig, plan: dict[str, Request], gateways: list[Gateway]) -> None:
        (rig.folder / "plan").write_text("".join(request.line(request_id) for request_id, request in plan.items()))
        self.output = rig.folder / "answers"
        ports = [f"{gateway.port}:{gateway.tls_port}" for gateway in gateways]
        command = [rig.programs["node"], str(HERE / "upgrade_load.mjs"), "plan", str(rig.credentials.folder / "ca.pem"), *ports]
        with self.output.open("wb") as output:
            self.process = stack.enter_context(subprocess.Popen(command, stdin=subprocess.PIPE, stdout=output, cwd=rig.folder))
        stack.callback(self.process.kill)

    def run_on(self, name: str) -> None:
        """Until the process of that name has given more answers."""

        def answered() -> int:
            if self.process.poll() is not None:
                raise Failure("the load ended early")
            return self.output.read_text().count(f'"process":"{name}"')

        enough = answered() + ANSWERS_A_STEP
        wait_until(lambda: answered() >= enough, f"answers from {name}")

    def finish(self) -> list[Answer]:
        self.process.communicate(timeout=WAIT_SECONDS)
        if self.process.returncode:
            raise Failure(f"the load ended with {self.process.returncode}")
        return [Answer(**json.loads(line)) for line in self.output.read_text().splitlines()]


class Backend:
    """The server of upgrade_backend.mjs."""

    def __init__(self, stack: contextlib.ExitStack, rig: Rig) -> None:
        self.port, self.record = rig.free_port(), rig.folder / "seen"
        self.process = rig.start(stack, [rig.programs["node"], HERE / "upgrade_backend.mjs", str(self.port)], self.port, {rig.load_core})
        # The ids of the requests that it was sent apart from the load.
        self.lasting: list[str] = []

    def seen(self) -> list[str]:
        return self.record.read_text().split()

    def next_id(self) -> str:
        self.lasting.append(f"lasting-{len(self.lasting)}")
        return self.lasting[-1]


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("--from", dest="old", type=Path, metavar="BINARY", help=f"default: commit {FIRST_RELEASE}, built once and kept in .tools")
    options = parser.parse_args()
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))
    programs = find_programs(options.binary, "node", "redis-server", "redis-cli")
    old, new = Path(find_programs(options.old or first_release())["portcullis"]), Path(programs["portcullis"])

    with contextlib.ExitStack() as stack:
        rig = Rig(stack, programs, Credentials(ROOT / ".tools/bench"))
        backend = Backend(stack, rig)
        cases = make_cases(rig.credentials, create_keys(rig, OLD, old) | create_keys(rig, NEW, new))
        plan = make_plan(cases)

        policy = shared_policy(rig, backend.port, start_store(stack, rig))
        gateway, second = (Gateway(stack, rig, policy, old, name) for name in (OLD, BESIDE))
        load = Load(stack, rig, plan, [gateway, second])
        try:
            load.run_on(OLD)
            switch(gateway, backend, load, new, OLD, NEW)
            switch(gateway, backend, load, old, NEW, OLD_AGAIN)
        except (Failure, OSError, http.client.HTTPException) as error:
            raise Failure(f"{error}\n\nThe gateway's log ends:\n{gateway.notices()}") from error
        outcome, seen = Outcome(plan, load.finish()), backend.seen()

    print(outcome.table([OLD, NEW, OLD_AGAIN, BESIDE]), end="\n\n", flush=True)
    faults = [*outcome.wrong_answers(), *outcome.wrong_counts(), *outcome.wrong_deliveries(seen, backend.lasting)]
    faults += [*outcome.gaps(cases, OLD, NEW, BESIDE), *outcome.gaps(cases, NEW, OLD_AGAIN, BESIDE)]
    if faults:
        raise Failure("\n".join([f"{len(faults):,} faults", *faults[:FAULTS_SHOWN]]))
    print(f"All {len(outcome.answers):,} requests were answered, the backend saw each admitted one once, and every count was exact.")


def first_release() -> Path:
    """A debug build, since nothing here is timed."""
    binary = ROOT / f".tools/portcullis-{FIRST_RELEASE}"
    if binary.exists():
        return binary

    archive = subprocess.run(["git", "archive", FIRST_RELEASE], cwd=ROOT, stdout=subprocess.PIPE, check=False)
    if archive.returncode:
        raise Failure(f"this clone lacks commit {FIRST_RELEASE}; fetch its whole history, or give --from")

    print(f"Building the first release, to keep as {binary}", flush=True)
    binary.parent.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory(dir=binary.parent) as source:
        subprocess.run(["tar", "-x"], cwd=source, input=archive.stdout, check=True)
        subprocess.run(["cargo", "build", "--locked", "--target-dir", "target"], cwd=source, check=True)
        Path(source, "target/debug/portcullis").replace(binary)
    return binary


def create_keys(rig: Rig, name: str, binary: Path) -> dict[str, str]:
    """Has a binary write a key file, which the other must open too."""
    keys = {}
    for kind, flags in {"sha256": [], "argon2": ["--argon2"]}.items():
        command = [str(binary), "key", "create", kind, "--file", f"{name}-keys.toml", *flags]
        keys[f"{kind} key of the {name} binary"] = subprocess.run(command, cwd=rig.folder, capture_output=True, text=True, check=True).stdout.strip()
    return keys


def start_store(stack: contextlib.ExitStack, rig: Rig) -> int:
    """Returns the port of a Redis that holds two revocations."""
    port = rig.start_redis(stack)[1]
    revoke = [rig.programs["redis-cli"], "-p", str(port), "MSET", "revoke:token:1", "true", "revoke:user:user-2", "true"]
    subprocess.run(revoke, stdout=subprocess.DEVNULL, check=True)
    return port


def shared_policy(rig: Rig, backend_port: int, store_port: int) -> str:
    """The limits are too slow to refill during a run. A busy machine must not pass for a store that is down."""
    (rig.folder / "revoked.toml").write_text('[revoked]\n"revoke:token:3" = true\n')
    limit = f'by = "header:X-Caller", rate = "{LIMIT}/7d", store = "shared", on_store_error = "deny"'
    jwt = f'type = "jwt", issuer = "{ISSUER}", audience = "{AUDIENCE}", algorithms = "RS256", public_key = "{rig.credentials.folder}/jwt.pem"'
    return f"""
upstream.api = {{ servers = "http://127.0.0.1:{backend_port}", timeout = "{2 * WAIT_SECONDS}s" }}
store.shared = {{ url = "redis://127.0.0.1:{store_port}", timeout = "10s" }}
limit.bucket = {{ {limit} }}
limit.window = {{ {limit}, algorithm = "sliding_window" }}
auth.once = {{ {jwt}, single_use.store = "shared" }}
auth.users = {{ {jwt}, revocation = {{ store = "shared", file = "revoked.toml", token = "revoke:token:{{jti}}", user = "revoke:user:{{sub}}" }} }}
auth.old = {{ type = "api_key", file = "{OLD}-keys.toml" }}
auth.new = {{ type = "api_key", file = "{NEW}-keys.toml" }}
route = [
  {{ match = "/bucket", auth = "none", limits = "bucket" }},
  {{ match = "/window", auth = "none", limits = "window" }},
  {{ match = "/once", auth = "once" }},
  {{ match = "/token", auth = "users" }},
  {{ match = "/key", auth = ["old", "new"] }},
  {{ match = "/{{*rest}}", auth = "none" }},
]
"""


def switch(gateway: Gateway, backend: Backend, load: Load, binary: Path, before: str, after: str) -> None:
    with contextlib.ExitStack() as stack:
        leaving = os.pidfd_open(gateway.pid)
        stack.callback(os.close, leaving)
        gateway.install(binary)

        with requests_in_flight(gateway, backend), websocket_in_flight(gateway, backend):
            gateway.configure("refused", mistake="no_such_key = true")
            if gateway.signal_upgrade():
                raise Failure(f"{after} started on a config with a mistake")
            load.run_on(before)
            print(f"With a mistake in the config, {before} serves on.", flush=True)

            gateway.configure(after)
            if not gateway.signal_upgrade():
                raise Failure(f"{after} did not take over")
            if not gateway.program.samefile(f"/proc/{gateway.pid}/exe"):
                raise Failure(f"{after} does not run the binary that was installed")
            load.run_on(after)

        wait_until(lambda: select.select([leaving], [], [], 0)[0], f"{before} to exit")

    stops = gateway.logged("stopped")
    if len(stops) != len(gateway.logged("started")) - 1 or stops[-1]["unfinished"]:
        raise Failure(f"{before} did not drain")
    load.run_on(after)
    print(f"{before.capitalize()} has handed over to {after}, and drained.\n", flush=True)


@contextlib.contextmanager
def requests_in_flight(gateway: Gateway, backend: Backend) -> Iterator[None]:
    """One waits for its response's head, one for the rest of that, and one has sent half of its body."""
    with contextlib.ExitStack() as stack:
        clients = {}
        for path in ("/slow/head", "/slow/body", "/upload"):
            client = stack.enter_context(contextlib.closing(http.client.HTTPConnection("127.0.0.1", gateway.port, timeout=WAIT_SECONDS)))
            request_id = backend.next_id()
            client.request("POST", path, b"up" if path == "/upload" else b"upup", {"X-Id": request_id, "Content-Length": "4"})
            clients[request_id] = client
        wait_until(lambda: set(clients) <= set(backend.seen()), "the slow requests to reach the backend")

        yield

        client.send(b"up")
        backend.process.send_signal(signal.SIGUSR2)
        for request_id, client in clients.items():
            response = client.getresponse()
            if (response.status, body := response.read()) != (200, f"{request_id} 4".encode()):
                raise Failure(f"a request in flight got {response.status} {body!r}")


@contextlib.contextmanager
def websocket_in_flight(gateway: Gateway, backend: Backend) -> Iterator[None]:
    with socket.create_connection(("127.0.0.1", gateway.port), WAIT_SECONDS) as client, client.makefile("rb") as received:

        def echo(opcode: int, payload: bytes) -> None:
            """RFC 6455 §5.2, with a mask of zeros."""
            client.sendall(bytes([0x80 | opcode, 0x80 | len(payload), 0, 0, 0, 0]) + payload)
            if (frame := received.read(2 + len(payload))) != bytes([0x80 | opcode, len(payload)]) + payload:
                raise Failure(f"a WebSocket sent {payload!r} and got {frame!r}")

        fields = f"Host: localhost\r\nX-Id: {backend.next_id()}\r\nConnection: Upgrade\r\nUpgrade: websocket\r\nSec-WebSocket-Version: 13"
        client.sendall(f"GET /socket HTTP/1.1\r\n{fields}\r\nSec-WebSocket-Key: {'A' * 22}==\r\n\r\n".encode())
        head = b"".join(itertools.takewhile(lambda line: line != b"\r\n", received))
        if not head.startswith(b"HTTP/1.1 101"):
            raise Failure(f"a WebSocket was answered {head!r}")

        text, close = 1, 8
        echo(text, b"before")
        yield
        echo(text, b"after")
        echo(close, (1000).to_bytes(2))


def wait_until(condition: Callable[[], object], what: str) -> None:
    deadline = time.monotonic() + WAIT_SECONDS
    while not condition():
        if time.monotonic() > deadline:
            raise Failure(f"waited {WAIT_SECONDS} s for {what}")
        time.sleep(0.1)


def end_group(leader: int) -> None:
    with contextlib.suppress(ProcessLookupError):
        os.killpg(leader, signal.SIGKILL)


if __name__ == "__main__":
    try:
        main()
    except Failure as failure:
        sys.exit(f"error: {failure}")
