#!/usr/bin/env python3
"""Times the move of a small and of a 1 GiB replica, on central storage and on local storage."""

import statistics
import tempfile
import time
from typing import Any

from nodes import Node, noise, wait_until

DOCUMENT_BYTES = 16 << 10


def is_idle(*nodes: Node) -> bool:
    """Whether the compactions and the warm-up that a load or a move leaves behind have ended."""
    before = sum(node.cpu_seconds() for node in nodes)
    time.sleep(1)
    return sum(node.cpu_seconds() for node in nodes) - before < 0.1


def measure(storage: dict[str, Any], mebibytes: int, moves: int, source: Node, target: Node) -> list[float]:
    space = "/v1/spaces/s"

    def holder() -> str | None:
        [partition] = source.call("GET", f"{space}/partitions")["partitions"]
        primaries = [replica["node"] for replica in partition["replicas"] if replica["role"] == "primary"]
        return primaries[0] if primaries and not partition.get("moves") else None

    source.call("PUT", space, {"partitions": 1, "backups": 0, "storage": storage})
    for _ in range(mebibytes):
        source.call("POST", f"{space}/types/t/entries", [{"pad": noise(DOCUMENT_BYTES)} for _ in range(64)])
    seconds = []
    for move in range(1, moves + 1):
        wait_until(lambda: is_idle(source, target))
        if holder() != source.name:
            source, target = target, source
        source.call("POST", f"{space}/types/t/entries", {"written": "just before the move"})
        began = time.monotonic()
        source.call("POST", f"{space}/partitions/0/relocate", {"from": source.name, "to": target.name})
        wait_until(lambda: holder() == target.name)
        seconds.append(time.monotonic() - began)
        if target.call("POST", f"{space}/types/t/count", {})["count"] != mebibytes * 64 + move:
            raise RuntimeError("entries were lost")
    source.call("DELETE", space)
    return seconds


with tempfile.TemporaryDirectory() as home, tempfile.TemporaryDirectory() as shared:
    flags = ("--memory", "1g", "--storage-root", shared)
    with Node(home, "n1", *flags) as first, Node(home, "n2", "--join", first.peer, *flags) as second:
        for kind, size, moves in [("central", 1, 13), ("central", 1024, 13), ("local", 1024, 3)]:
            settings = {"central": True, "main_path": f"{shared}/{size}"} if kind == "central" else {}
            # The first move flushes what the load has left. The others go as often one way as the other.
            after_load, *took = measure(settings, size, moves, first, second)
            mean, times = statistics.mean(took), " ".join(f"{seconds:.3f}" for seconds in took)
            print(f"{kind}, {size} MiB: first {after_load:.3f} s, then {mean:.3f} s, {size / mean:.0f} MiB/s ({times})", flush=True)
