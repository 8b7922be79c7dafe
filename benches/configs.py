"""The configs of Portcullis and of the servers around it. Each function writes a config and returns the command."""

from __future__ import annotations

import json
import secrets
from pathlib import Path
from typing import TYPE_CHECKING

from credentials import AUDIENCE, CALLBACK, ISSUER, ORIGIN

if TYPE_CHECKING:
    from rig import Command, Proxy, Rig

# High enough that every request is counted and none refused.
PER_SECOND = 1_000_000
THROTTLED_PER_HOUR = 10


def portcullis(proxy: Proxy) -> Command:
    entry, rig, keys = proxy.entry, proxy.rig, proxy.rig.credentials.folder
    nip98 = f'type = "nip98"\norigins = "{ORIGIN}"\nmode = "{entry.auth}"\ntenant = "principal"'
    provider = f"http://127.0.0.1:{proxy.provider_port}"
    client = f'client_id = "{AUDIENCE}"\nclient_secret = "unchecked"\ntimeout = "30s"\ntenant = "claim:tenant_id"'
    auth = {
        "jwt": f'type = "jwt"\nissuer = "{ISSUER}"\naudience = "{AUDIENCE}"\nalgorithms = "RS256"\npublic_key = "{keys}/jwt.pem"\ntenant = "claim:tenant_id"',
        "api_key": 'type = "api_key"\nfile = "keys.toml"',
        "mtls": f'type = "mtls"\nca = "{keys}/ca.pem"\ntenant = "cert:o"',
        "reusable": nip98,
        # Events are signed before the first round, and must outlast the last.
        "strict": f'{nip98}\nmax_age = "60min"',
        # So must what is cached.
        "introspection": f'type = "introspection"\nurl = "{provider}/introspect"\nissuer = "{ISSUER}"\naudience = "{AUDIENCE}"\ncache = "60min"\n{client}',
        "login": f'type = "oidc"\nissuer = "{provider}"\nredirect_url = "{ORIGIN}{CALLBACK}"\nsession_secret = "{secrets.token_hex(32)}"\n{client}',
    }[entry.auth]
    signing = f'identity_token = true\n[identity_token]\nissuer = "{ORIGIN}"\nkeys = "{keys}/server.key"\nlifetime = "60min"'
    certificates = f'certificates = [{{ cert = "{keys}/server.pem", key = "{keys}/server.key" }}]'
    store = f'store = "shared"\non_store_error = "deny"\n[store.shared]\nurl = "redis://127.0.0.1:{proxy.store_port}"'
    plan = 'state_dir = "state"\n[usage]\n[limit.monthly]\nby = "tenant"\nquota = "1000000000000/month"'
    limits = ["per-ip", "per-user", "monthly"] if entry.plan else ["per-ip", "per-user"]
    tracing = f'[tracing]\nendpoint = "http://127.0.0.1:{rig.backend_port}"\nsample = 0.01'
    routes = "".join(f'[[route]]\nmatch = "/r{index}/{{*rest}}"\n' for index in range(entry.routes))
    config = f"""
[server]
admin = "127.0.0.1:{proxy.admin_port}"
threads = {entry.threads}
{plan if entry.plan else ""}
[[listener]]
address = "127.0.0.1:{proxy.port}"
{certificates if entry.tls else ""}
request_client_cert = {json.dumps(entry.auth == "mtls")}
[log]
access = {json.dumps(entry.access_log)}
{tracing if entry.traced else ""}
[upstream.api]
servers = "http://127.0.0.1:{rig.backend_port}"
[auth.callers]
{auth}
[limit.per-ip]
by = "ip"
rate = "{f"{THROTTLED_PER_HOUR}/hour" if entry.throttled == "ip" else f"{PER_SECOND}/s"}"
[limit.per-user]
by = "principal"
rate = "{f"{THROTTLED_PER_HOUR}/hour" if entry.throttled == "principal" else f"{PER_SECOND}/s"}"
{store if entry.shared_limit else ""}
[defaults]
{validation(proxy) if entry.validated else ""}
upstream = "api"
auth = "callers"
limits = {json.dumps(limits)}
{signing if entry.identity_token else ""}
{routes}"""
    return [rig.programs[proxy.entry.program], "run", "-c", write(proxy.folder / "gateway.toml", config)]


def validation(proxy: Proxy) -> str:
    schema = Path(__file__).resolve().with_name("order.schema.json")
    if proxy.entry.validated == "body":
        return f'validate.body = "{schema}"'

    body = {"required": True, "content": {"application/json": {"schema": {"$ref": "#/components/schemas/Order"}}}}
    paths: dict[str, object] = {f"/r{index}/items": {"post": {"requestBody": body}} for index in range(proxy.entry.routes)}
    paths["/r0/identity"] = {"get": {}}
    document = {"openapi": "3.1.0", "paths": paths, "components": {"schemas": {"Order": json.loads(schema.read_text())}}}
    return f'validate.openapi = "{write(proxy.folder / "openapi.json", json.dumps(document))}"'


def backend(rig: Rig) -> Command:
    (rig.folder / "large").write_bytes(bytes(1 << 20))
    servers = f"""
    server {{
        listen 127.0.0.1:{rig.backend_port};
        location = /v1/traces {{ client_max_body_size 0; return 200 ""; }}
        location / {{ default_type application/json; return 200 '{{"ok":true}}'; }}
        location = /r0/identity {{ return 200 "$http_x_principal_id $http_x_tenant_id $http_x_identity_token"; }}
        location = /r0/large {{ sendfile on; alias {rig.folder}/large; }}
    }}"""
    return nginx_command(rig, rig.folder, servers)


def nginx_command(rig: Rig, folder: Path, servers: str, modules: str = "", connections: int = 4096) -> Command:
    temporary = " ".join(f"{kind}_temp_path {folder}/{kind};" for kind in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi"))
    config = f"""
{modules}
daemon off;
master_process off;
pid {folder}/nginx.pid;
events {{ worker_connections {connections}; }}
http {{
    access_log off;
    keepalive_requests 1000000000;
    {temporary}
    {servers}
}}
"""
    return [rig.programs["nginx"], "-e", "stderr", "-c", write(folder / "nginx.conf", config)]


def tunnel(proxy: Proxy, port: int) -> Command:
    """wrk cannot present a client certificate, so this does it on wrk's core."""
    keys = proxy.rig.credentials.folder
    config = f"""
global
    nbthread 1
    maxconn 1000
listen tunnel
    timeout connect 5s
    timeout client 75s
    timeout server 75s
    bind 127.0.0.1:{port}
    server gateway 127.0.0.1:{proxy.port} ssl ca-file {keys}/ca.pem crt {keys}/client-bundle.pem
"""
    return [proxy.rig.programs["haproxy"], "-db", "-f", write(proxy.folder / "tunnel.cfg", config)]


def write(path: Path, text: str) -> Path:
    path.write_text(text)
    return path
