#!/usr/bin/env python3
"""Times the loading of an OpenAPI document of 1,000 operations, and fails if it takes over 2 s.

Its 300 components refer to each other in a ring, so that every operation reaches all of them.
"""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import median
from typing import Any

from rig import argument_parser

PATHS, COMPONENTS, ROUNDS, MOST_SECONDS = 250, 300, 3, 2.0
CONFIG = """
listener.address = "127.0.0.1:8080"
upstream.api.servers = "http://127.0.0.1:1"
defaults = {{ upstream = "api", auth = "none", validate.openapi = "{document}" }}
"""


def reference(index: int) -> dict[str, str]:
    return {"$ref": f"#/components/schemas/Thing{index % COMPONENTS}"}


def component(index: int) -> dict[str, Any]:
    properties = {
        "id": {"type": "string", "format": "uuid", "readOnly": True},
        "name": {"type": "string", "maxLength": 20 + index},
        "code": {"type": "string", "pattern": f"^t{index}_[a-z0-9]{{8}}$"},
        "state": {"type": "string", "enum": ["new", f"state{index}"]},
        "next": reference(index + 1),
        "others": {"type": "array", "items": reference(index * 7)},
    }
    for field in range(10):
        properties[f"field{field}"] = {"type": "integer", "nullable": True, "description": "A count."}
    return {"type": "object", "required": ["id", "name", f"field{index % 10}"], "properties": properties}


def operation(index: int, method: str) -> dict[str, Any]:
    page = {"name": "page", "in": "query", "schema": {"type": "integer", "maximum": index}}
    content = {"application/json": {"schema": {"allOf": [reference(index), {"required": ["code"]}]}}}
    described = {"parameters": [{"$ref": "#/components/parameters/Id"}, page], "responses": {"200": {"content": content}}}
    return described | ({"requestBody": {"required": True, "content": content}} if method in ("put", "patch") else {})


def as_yaml(value: Any, indent: str = "") -> str:
    if isinstance(value, dict):
        return "".join(f"\n{indent}{key}:{as_yaml(member, indent + '  ')}" for key, member in value.items())
    return f" {json.dumps(value)}"


def seconds(binary: Path, folder: Path) -> float:
    start = time.monotonic()
    subprocess.run([binary, "check", "--strict"], cwd=folder, capture_output=True, check=True)
    return time.monotonic() - start


def main() -> None:
    binary = argument_parser(__doc__).parse_args().binary
    methods = ["get", "put", "patch", "delete"]
    paths = {f"/things{index}/{{id}}": {method: operation(index, method) for method in methods} for index in range(PATHS)}
    components = {
        "schemas": {f"Thing{index}": component(index) for index in range(COMPONENTS)},
        "parameters": {"Id": {"name": "id", "in": "path", "required": True, "schema": {"type": "integer"}}},
    }
    document = {"openapi": "3.0.3", "paths": paths, "components": components}
    each = [f'[[route]]\nmatch = "{method.upper()} {path}"\ntimeout = "9s"\n' for path in paths for method in methods]

    slowest = 0.0
    print("| Document | Routes | Seconds to check |\n|---|---|---|")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for file, text in [("api.json", json.dumps(document, indent=2)), ("api.yaml", as_yaml(document))]:
            for routes in [['[[route]]\nmatch = "/{*rest}"\n'], each]:
                (folder / file).write_text(text)
                (folder / "gateway.toml").write_text(CONFIG.format(document=file) + "".join(routes))
                taken = median(seconds(binary, folder) for _ in range(ROUNDS))
                slowest = max(slowest, taken)
                print(f"| {file} | {len(routes):,} | {taken:.2f} |", flush=True)
    if slowest > MOST_SECONDS:
        sys.exit(f"A load took over {MOST_SECONDS} s")


if __name__ == "__main__":
    main()
