#!/usr/bin/env python3
"""Times the move of a small and of a 1 GiB replica, on central storage and on local storage."""

import tempfile
import time
from typing import Any

from nodes import Node, noise, wait_until

DOCUMENT_BYTES = 16 << 10


def measure(storage: dict[str, Any], mebibytes: int, source: Node, target: Node) -> float:
    space = "/v1/spaces/s"

    def holder() -> str | None:
        [partition] = source.call("GET", f"{space}/partitions")["partitions"]
        primaries = [replica["node"] for replica in partition["replicas"] if replica["role"] == "primary"]
        return primaries[0] if primaries and not partition.get("moves") else None

    source.call("PUT", space, {"partitions": 1, "backups": 0, "storage": storage})
    for _ in range(mebibytes):
        source.call("POST", f"{space}/types/t/entries", [{"pad": noise(DOCUMENT_BYTES)} for _ in range(64)])
    if holder() != source.name:
        source, target = target, source
    began = time.monotonic()
    source.call("POST", f"{space}/partitions/0/relocate", {"from": source.name, "to": target.name})
    wait_until(lambda: holder() == target.name)
    seconds = time.monotonic() - began
    if target.call("POST", f"{space}/types/t/count", {})["count"] != mebibytes * 64:
        raise RuntimeError("entries were lost")
    source.call("DELETE", space)
    return seconds


with tempfile.TemporaryDirectory() as home, tempfile.TemporaryDirectory() as shared:
    flags = ("--memory", "1g", "--storage-root", shared)
    with Node(home, "n1", *flags) as first, Node(home, "n2", "--join", first.peer, *flags) as second:
        for kind, size in [("central", 1), ("central", 1024), ("local", 1024)]:
            settings = {"central": True, "main_path": f"{shared}/{size}"} if kind == "central" else {}
            took = measure(settings, size, first, second)
            print(f"{kind}, {size} MiB: {took:.2f} s, {size / took:.0f} MiB/s", flush=True)
