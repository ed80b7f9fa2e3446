"""schemathesis finds no 5xx and no reply that contradicts /openapi.json."""

import os
import subprocess
from pathlib import Path

from grid import ORDERS, Grid, Options

CHECKS = [
    "not_a_server_error",
    "status_code_conformance",
    "content_type_conformance",
    "response_headers_conformance",
    "response_schema_conformance",
    "unsupported_method",
    "allow_header_conformance",
    "ignored_auth",
]


def check(grid: Grid, options: Options) -> None:
    grid.start(1)
    grid.send("PUT", "/v1/spaces/shop", {"partitions": 2})
    grid.add_orders()
    command = ["schemathesis", "run", f"{grid.urls[0]}/openapi.json", "--checks", ",".join(CHECKS)]
    command += ["--header", f"Authorization: Bearer {grid.tokens['admin']}", "--phases", "examples,fuzzing"]
    command += ["--max-examples", str(options.examples), "--seed", str(options.seed), "--request-timeout", "60"]
    command += ["--suppress-health-check", "all", "--warnings", "off", "--no-shrink"]
    # A stream has no end to wait for. Its head is checked below.
    command += ["--exclude-operation-id", "events"]
    hooks = {"SCHEMATHESIS_HOOKS": str(Path(__file__).with_name("openapi_hooks.py")), "NO_PROXY": "127.0.0.1"}
    subprocess.run(command, cwd=grid.home, env={**os.environ, **hooks}, check=True)

    described = grid.get("/openapi.json")["paths"]["/v1/spaces/{space}/types/{type}/events"]["get"]["responses"]
    with grid.http.get(f"{grid.urls[0]}{ORDERS}/events", stream=True, timeout=60) as stream:
        assert stream.headers["content-type"] in described[str(stream.status_code)]["content"] and stream.ok
