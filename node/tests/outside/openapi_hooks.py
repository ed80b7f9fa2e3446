"""Steers generated requests to a space that exists, and keeps them from waiting or from ending the node."""

import itertools
import re
import zlib
from typing import Any

import schemathesis
from schemathesis import Case, HookContext

SPAN = re.compile(r"\s*[0-9.]+\s*(ms|s|m|h|d)\s*", re.IGNORECASE)
# How many orders there are. Calls on one entry take turns among them.
ORDERS = 500
VISITS = itertools.count()


@schemathesis.hook
def before_call(_: HookContext, case: "Case[Any]", **__: object) -> None:
    path = case.path_parameters
    query = case.query
    body = case.body
    operation = case.operation.definition.raw["operationId"]
    is_example = case.meta is not None and case.meta.phase.name == "examples"
    # A number that looks random and is the same for the same request, so that a seed repeats a run.
    roll = zlib.crc32(repr((path, query, body)).encode())

    # A short timeout is rightly answered with 503 or 504, and a long wait only takes time.
    if isinstance(query, dict) and SPAN.fullmatch(str(query.get("timeout"))):
        query["timeout"] = "30s"
    if isinstance(body, dict) and "wait" in body and SPAN.fullmatch(str(body["wait"])):
        body["wait"] = "1ms"

    if operation in ("put_space", "drop_space"):
        path["space"] = "other" if path.get("space") == "shop" else path["space"]
        if isinstance(body, dict) and body.get("partitions", 8) in range(3, 1025):
            body["partitions"] = 1
    elif operation in ("drain", "forget"):
        path["name"] = "n2" if path.get("name") == "n1" else path["name"]
    elif operation == "recover" and isinstance(body, dict):
        body["dry_run"] = True
    elif "space" in path and (is_example or roll % 8):
        path["space"] = "shop"
        if "type" in path and (is_example or roll % 3):
            path["type"] = "order"
        if operation in ("declare_type", "clear", "take") and path["type"] == "order":
            path["type"] = "scrap"
        # Most generated conditions and parameters are refused, and successes need checking too.
        if "id" in path and (is_example or roll // 8 % 2):
            path["id"] = str(1 + next(VISITS) % ORDERS if "type" in path else 0)

    if is_example or roll // 8 % 2:
        case.query = {}
        for header in ("If-Match", "If-None-Match", "Idempotency-Key"):
            case.headers.pop(header, None)
