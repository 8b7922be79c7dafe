"""What is measured: each row is one kind of load, and the proxies that take it in turns."""

from dataclasses import dataclass, replace
from typing import Any

from credentials import CALLERS


@dataclass(frozen=True)
class Entry:
    """One proxy, set up one way."""

    label: str
    program: str = "portcullis"
    policy: bool = True
    auth: str = "jwt"  # or "api_key", "mtls", "reusable", "strict", "introspection", "login"
    tls: bool = False
    callers: int = CALLERS
    routes: int = 10
    threads: int = 1
    access_log: bool = False
    shared_limit: bool = False
    plan: bool = False  # a quota for each tenant, and usage, both in a state folder
    identity_token: bool = False
    throttled: str = ""  # or the limit that is low: "ip", "principal"
    fresh: bool = False  # no credential is sent twice
    forged: str = ""  # or the part of each credential that is wrong: "signature", or an event's "id"
    tunnelled: bool = False  # a tunnel speaks TLS for the load generator, with a client certificate
    logs_refusals: bool = False  # Portcullis always does
    token_cache: bool = True  # only HAProxy can do without
    validated: str = ""  # or what holds the body to its schema: "body", "openapi"
    request: str = ""  # in place of the row's
    traced: bool = False

    @property
    def status(self) -> int:
        return 401 if self.forged else 429 if self.throttled else 200


@dataclass(frozen=True)
class Row:
    """The first entry is the one that the others are compared with."""

    title: str
    entries: list[Entry]
    load: str = "http1"  # or "http2", "handshakes", "paced", "idle", "soak", "instructions"
    large: bool = False
    request: str = "plain"  # or "post", "browser"


OURS = Entry("Portcullis")
HAPROXY = Entry("HAProxy", "haproxy")
UNCACHED = Entry("HAProxy, verifying every token", "haproxy", token_cache=False)
NGINX = Entry("nginx with Lua", "nginx")
ENVOY = Entry("Envoy", "envoy")
BASELINE = Entry("The baseline build", "baseline")
BARE = [Entry("HAProxy, no policy", "haproxy", policy=False), Entry("nginx, no policy", "nginx", policy=False)]


def rivals(**changes: Any) -> list[Entry]:
    return [replace(entry, **changes) for entry in (OURS, HAPROXY, NGINX, ENVOY)]


def ours(label: str, **changes: Any) -> Entry:
    return Entry(f"Portcullis, {label}", **changes)


def as_baseline(entry: Entry) -> Entry:
    return replace(entry, label=entry.label.replace(OURS.label, BASELINE.label), program=BASELINE.program)


VALIDATED = [ours("validated", validated="body", request="post"), ours("validated by OpenAPI", validated="openapi", request="post")]
COUNTED = [OURS, ours("a POST", request="post"), *VALIDATED, ours("a 401", forged="signature"), ours("a 429", throttled="ip")]

ROWS = {
    "standard": Row("Standard work: RS256, 1,000 callers, two limits, identity headers", [*rivals(), UNCACHED, *BARE, BASELINE]),
    "instructions": Row("Counted by callgrind", [either for entry in COUNTED for either in (entry, as_baseline(entry))], load="instructions"),
    "tls": Row("Over TLS, HTTP/1.1", rivals(tls=True)),
    "http2": Row("Over TLS, HTTP/2", rivals(tls=True), load="http2"),
    "post": Row("A 1 KiB JSON POST", rivals(), request="post"),
    "browser": Row("A browser's head of 20 fields", rivals(), request="browser"),
    "validated": Row("A 1 KiB JSON POST, validated", [OURS, *VALIDATED], request="post"),
    "traces": Row("Standard work, with 1% of requests traced", [OURS, ours("traced", traced=True)]),
    "features": Row("Access log; a limit shared through Redis", [OURS, ours("access log", access_log=True), ours("shared limit", shared_limit=True)]),
    "plan": Row("Standard work, with a monthly quota and usage", [OURS, ours("quota and usage", plan=True)]),
    "ways-in": Row(
        "Ways in",
        [OURS, ours("cached introspection", auth="introspection"), ours("login cookie", auth="login"), ours("cached identity token", identity_token=True)],
    ),
    "fresh": Row("Every token new", [*rivals(fresh=True), replace(UNCACHED, fresh=True)]),
    "429": Row("A flood of 429s, each logged", rivals(throttled="ip", logs_refusals=True)),
    "401": Row("A flood of 401s, each logged", rivals(forged="signature", logs_refusals=True)),
    "methods": Row(
        "Other credentials",
        [
            OURS,
            ours("API key", auth="api_key"),
            ours("mTLS", auth="mtls", tls=True, tunnelled=True),
            ours("JWT, same TLS", tls=True, tunnelled=True),
            ours("reusable NIP-98", auth="reusable"),
            ours("strict NIP-98", auth="strict", fresh=True),
            # The two differ by one Schnorr verification.
            ours("event with a bad signature", auth="strict", forged="signature"),
            ours("event with a bad id", auth="strict", forged="id"),
        ],
    ),
    "latency": Row("Latency at a fixed rate", rivals(), load="paced"),
    "idle": Row("10,000 idle keep-alive connections", rivals(), load="idle"),
    "large": Row("1 MiB responses", [OURS, HAPROXY], large=True),
    "handshakes": Row("A new TLS connection per request", rivals(tls=True)[:3], load="handshakes"),
    "scale": Row(
        "Many routes; many API keys",
        [ours("1,000 keys", auth="api_key"), ours("10,000 routes", auth="api_key", routes=10_000), ours("100,000 keys", auth="api_key", callers=100_000)],
    ),
    "threads": Row("Two threads, sharing two cores with the load", [OURS, ours("two threads", threads=2)]),
    "soak": Row("Memory over ten minutes of standard work", [OURS], load="soak"),
}
