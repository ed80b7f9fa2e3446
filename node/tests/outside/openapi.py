"""schemathesis finds no 5xx and no reply that contradicts /openapi.json."""

import os
import re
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
# These need a second node, or the name of a file.
NEVER_SUCCEED = {"relocate", "drain", "forget", "recover", "console_file"}


def check(grid: Grid, options: Options) -> None:
    grid.start(1)
    grid.send("PUT", "/v1/spaces/shop", {"partitions": 2})
    grid.add_orders(500)
    command = ["schemathesis", "run", f"{grid.nodes[0].url}/openapi.json", "--checks", ",".join(CHECKS)]
    command += ["--header", f"Authorization: Bearer {grid.tokens['admin']}", "--phases", "examples,fuzzing"]
    command += ["--max-examples", str(options.examples), "--seed", str(options.seed), "--request-timeout", "60"]
    command += ["--suppress-health-check", "all", "--warnings", "off", "--no-shrink"]
    # A stream has no end to wait for. Its head is checked below.
    command += ["--exclude-operation-id", "events"]
    hooks = {"SCHEMATHESIS_HOOKS": str(Path(__file__).with_name("openapi_hooks.py")), "NO_PROXY": "127.0.0.1"}
    subprocess.run(command, cwd=grid.home, env={**os.environ, **hooks}, check=True)

    paths = grid.get("/openapi.json")["paths"]
    replies = paths["/v1/spaces/{space}/types/{type}/events"]["get"]["responses"]
    with grid.nodes[0].stream("GET", f"{ORDERS}/events") as stream:
        assert stream.status == 200 and stream.headers["content-type"] in replies["200"]["content"]

    # Generated calls do not hit upon the name of a restore that has begun.
    restore = "/v1/spaces/restored/restore/first"
    grid.send("PUT", restore, {"partitions": 1})
    finished = grid.send("POST", f"{restore}/finish")
    assert str(finished.status) in paths["/v1/spaces/{space}/restore/{name}/finish"]["post"]["responses"]

    described = {operation["operationId"] for methods in paths.values() for operation in methods.values()}
    succeeded = re.findall(r'operation="(\w+)",kind="\w+",status="2', grid.send("GET", "/metrics").text)
    unseen = described - set(succeeded) - NEVER_SUCCEED
    assert not unseen, f"no reply of success was checked for {unseen}"
