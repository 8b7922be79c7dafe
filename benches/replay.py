#!/usr/bin/env python3
"""Times `portcullis replay` on a million access lines, and fails past 10 s."""

import datetime
import json
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from rig import argument_parser, positive

SECONDS_A_MILLION = 10
START = datetime.datetime(2027, 1, 1, tzinfo=datetime.UTC)
# One line in this many is of a caller whom the config refuses.
GUESTS = 100
CONFIG = """
listener = { address = "127.0.0.1:0" }
upstream.api.servers = "http://127.0.0.1:1"
auth.users = { type = "jwt", algorithms = "HS256", secret = { env = "UNSET" }, tenant = "claim:org" }
limit.address = { by = "ip", rate = "1000/s" }
limit.caller = { by = "principal", rate = "100/s" }

[[route]]
name = "posts"
match = "/tenants/{tenant}/posts/{id}"
upstream = "api"
auth = "users"
roles = "member"
limits = ["address", "caller"]
tenant_match = { value = "path:tenant" }
"""


def line(number: int) -> str:
    """A thousand requests a second, of 50,000 callers, slightly out of order."""
    ended = START + datetime.timedelta(milliseconds=number)
    caller = number % 50_000
    fields = {
        "timestamp": ended.isoformat(timespec="milliseconds").replace("+00:00", "Z"),
        "level": "info",
        "channel": "api",
        "message": "request",
        "request_id": f"00000000-0000-4000-a000-{number:012x}",
        "method": "GET",
        "host": "api.example.com",
        "path": f"/tenants/tenant-{caller % 500}/posts/{number}",
        "route": "posts",
        "upstream": "api",
        "status": 200,
        "latency_ms": number * 7 % 200 + 0.125,
        "ip": f"10.0.{caller // 256}.{caller % 256}",
        "user_agent": "python-requests/2.32.3",
        "auth": "users",
        "principal": f"user-{caller}",
        "tenant": f"tenant-{caller % 500}",
        "roles": ["member" if number % GUESTS else "guest"],
        "scopes": ["posts:read"],
    }
    return json.dumps(fields, separators=(",", ":")) + "\n"


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("--lines", type=positive, default=1_000_000, help="default: 1000000")
    options = parser.parse_args()

    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "gateway.toml").write_text(CONFIG)
        with (folder / "log").open("w") as log:
            log.writelines(map(line, range(options.lines)))

        start = time.perf_counter()
        done = subprocess.run([options.binary, "replay", "log", "--json"], cwd=folder, stdout=subprocess.PIPE, check=False)
        seconds = time.perf_counter() - start

    report = json.loads(done.stdout)
    assert (report["requests"], report["newly_refused"]) == (options.lines, len(range(0, options.lines, GUESTS)))
    peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1024
    print(f"{options.lines:,} lines in {seconds:.1f} s, at a peak of {peak:.0f} MiB")
    sys.exit(seconds > SECONDS_A_MILLION * options.lines / 1e6)


if __name__ == "__main__":
    main()
