#!/usr/bin/env python3
"""Measures Portcullis's CPU for each kind of input at one size and at ten times that size."""

import contextlib
import gzip
import http.client
import http.server
import json
import resource
import subprocess
import threading
from collections.abc import Callable
from functools import partial
from statistics import median

from credentials import Credentials, base64url, compact
from rig import ROOT, Failure, Rig, argument_parser, cpu_seconds

JSON, FORM = {"Content-Type": "application/json"}, {"Content-Type": "application/x-www-form-urlencoded"}
ROUTES = """
route = [
  { match = "/{*rest}", auth = "none" },
  { match = "/token", auth = "users" },
  { match = "/checked", auth = "none", validate.body.additionalProperties.required = ["name"] },
]
auth.users = { type = "jwt", algorithms = "HS256", secret = "no token here is signed with it" }
"""


def fields(count: int) -> dict[str, dict[str, str]]:
    return {f"field{index}": {"name": "value"} for index in range(count)}


def token(size: int) -> dict[str, str]:
    parts = [compact({"alg": "HS256"}), compact({"groups": ["a" * 12] * (size // 20)}), b"signature"]
    return {"Authorization": "Bearer " + ".".join(map(base64url, parts))}


# The request of a size: path, headers, body.
Maker = Callable[[int], tuple[str, dict[str, str], bytes]]

# A name, the usual size, the status, and the request.
REQUESTS: list[tuple[str, int, int, Maker]] = [
    ("Bytes of head", 6000, 200, lambda size: ("/", {"Cookie": "a=b; " * (size // 5)}, b"")),
    ("Headers", 25, 200, lambda size: ("/", {f"X_Field_{index}": "v" for index in range(size)}, b"")),
    ("Bytes of URL", 1500, 200, lambda size: ("/A%20;b" * (size // 7), {}, b"")),
    ("Bytes of token", 3000, 401, lambda size: ("/token", token(size), b"")),
    ("JSON fields", 3000, 200, lambda size: ("/checked", JSON, compact(fields(size)))),
    ("Failing JSON fields", 400, 422, lambda size: ("/checked", JSON, compact({name: {} for name in fields(size)}))),
    ("JSON levels", 12, 200, lambda size: ("/checked", JSON, b"[" * size + b"]" * size)),
    ("Form fields", 3000, 200, lambda size: ("/checked", FORM, "&".join(f"name[name][{name}]=1" for name in fields(size)).encode())),
    ("Fields of a gzipped error", 3000, 409, lambda size: (f"/error?{size}", {}, b"")),
]


class Backend(http.server.BaseHTTPRequestHandler):
    protocol_version, wbufsize = "HTTP/1.1", 1 << 20

    def do_POST(self) -> None:
        self.rfile.read(int(self.headers["Content-Length"]))
        size = self.path.partition("/error?")[2]
        body = gzip.compress(compact(fields(int(size))), 1) if size else b""
        self.send_response_only(409 if size else 200)
        self.send_header("Content-Encoding", "gzip")
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)


def main() -> None:
    binary = argument_parser(__doc__).parse_args().binary
    http.client._MAXHEADERS = 1000  # type: ignore[attr-defined]
    backend = http.server.ThreadingHTTPServer(("127.0.0.1", 0), Backend)
    threading.Thread(target=backend.serve_forever, daemon=True).start()
    with contextlib.ExitStack() as stack:
        rig = Rig(stack, {}, Credentials(ROOT / ".tools/bench"))
        port, config = rig.free_port(), rig.folder / "gateway.toml"
        rest = f"""
server = {{ admin = "127.0.0.1:0", threads = 1 }}
listener.address = "127.0.0.1:{port}"
upstream.api.servers = "http://127.0.0.1:{backend.server_port}"
defaults.upstream = "api"
"""
        config.write_text(ROUTES + rest)
        gateway = rig.start(stack, [binary, "run"], port, {rig.proxy_core})
        client = http.client.HTTPConnection("127.0.0.1", port, timeout=30)

        def serve(status: int, make: Maker, size: int) -> float:
            path, headers, body = make(size)
            before = cpu_seconds(gateway)
            for _ in range(20):
                client.request("POST", path, body, headers)
                response = client.getresponse()
                response.read()
                if response.status != status:
                    raise Failure(f"{path[:20]} got {response.status}")
            return (cpu_seconds(gateway) - before) / 20

        def load(text: str, side_file: str = "") -> float:
            (rig.folder / "other.toml").write_text(text + rest)
            (rig.folder / "side").write_text(side_file)
            before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
            subprocess.run([binary, "check", "-c", "other.toml"], cwd=rig.folder, capture_output=True, check=True)
            return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before

        jwk = json.loads(rig.credentials.jwks())["keys"]
        costs: list[tuple[str, int, Callable[[int], float]]] = [
            *((name, usual, partial(serve, status, make)) for name, usual, status, make in REQUESTS),
            ("Keys in a set, to load", 25, lambda size: load('auth.a = { type = "jwt", algorithms = "RS256", public_key = "side" }', json.dumps({"keys": jwk * size}))),
            ("Routes, to load", 1000, lambda size: load("route = [" + "".join(f'{{ match = "GET /r{index}", auth = "none" }},\n' for index in range(size)) + "]")),
        ]
        print("| Input | Size | CPU, µs | At ten times the size | Ratio |\n|---|---|---|---|---|")
        for name, usual, cost in costs:
            small, large = (median(cost(size) for _ in range(5)) * 1e6 for size in (usual, 10 * usual))
            print(f"| {name} | {usual:,} | {small:,.0f} | {large:,.0f} | {large / small:.1f} |", flush=True)


if __name__ == "__main__":
    main()
