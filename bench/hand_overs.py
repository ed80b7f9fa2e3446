#!/usr/bin/env python3
"""Times every write while the indexed flights go through a join, a drain and a rolling restart.

Usage: hand_overs.py flights.csv
"""

import itertools
import os
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

from nodes import BINARY, Node, wait_until

WRITERS = 4
PAUSE_SECONDS = 0.01
INDEXED = ["tailnum", "dep_delay", "carrier"]


def is_settled(node: Node) -> bool:
    """Whether the cluster is healthy, and no primary has changed for longer than one waits before it hands back."""

    def terms() -> list[int]:
        partitions = node.call("GET", "/v1/spaces/air/partitions")["partitions"]
        return [replica["term"] for partition in partitions for replica in partition["replicas"]]

    before = terms()
    time.sleep(3)
    return terms() == before and node.call("GET", "/v1/cluster/health")["health"] == "healthy"


@contextmanager
def timed_writes(phase: str, through: Callable[[], Node]) -> Iterator[None]:
    """Writes to every partition, as a client does that sends to a node which is up."""
    waits: list[float] = []
    failures: list[bytes] = []
    done = threading.Event()

    def write(writer: int) -> None:
        for count in itertools.takewhile(lambda _: not done.wait(PAUSE_SECONDS), itertools.count()):
            began = time.monotonic()
            path = f"/v1/spaces/air/types/flight/entries/{phase}-{writer}-{count}"
            status, reply = through().send("PUT", path, {"carrier": "XX", "dep_delay": count})
            waits.append(time.monotonic() - began)
            if status != 201:
                failures.append(reply)

    writers = [threading.Thread(target=write, args=[writer]) for writer in range(WRITERS)]
    for writer in writers:
        writer.start()
    try:
        yield
        wait_until(lambda: is_settled(through()))
    finally:
        done.set()
    for writer in writers:
        writer.join()
    waits.sort()
    median, slowest = waits[len(waits) // 2] * 1000, waits[-1] * 1000
    late = sum(wait > 0.2 for wait in waits)
    print(f"{phase}: {len(waits)} writes, median {median:.1f} ms, slowest {slowest:.0f} ms, {late} over 200 ms, {len(failures)} failed")
    print(*failures[:3], sep="\n", end="\n" if failures else "", flush=True)


def tiergrid(node: Node, *args: str) -> None:
    subprocess.run([BINARY, *args], env={**os.environ, "TIERGRID_URL": node.url}, check=True, stdout=subprocess.DEVNULL)


with tempfile.TemporaryDirectory() as home, ExitStack() as running:
    first = running.enter_context(Node(home, "n1", "--memory", "1g"))
    second, third, fourth = (Node(home, f"n{number}", "--memory", "1g", "--join", first.peer) for number in (2, 3, 4))
    running.enter_context(second)
    running.enter_context(third)
    first.call("PUT", "/v1/spaces/air", {})
    first.call("PUT", "/v1/spaces/air/types/flight", {"indexes": [{"fields": [field]} for field in INDEXED]})
    tiergrid(first, "import", "air", "flight", sys.argv[1])
    wait_until(lambda: is_settled(first))

    with timed_writes("rest", lambda: first):
        time.sleep(5)
    with timed_writes("join", lambda: first):
        running.enter_context(fourth)
    with timed_writes("drain", lambda: first):
        tiergrid(first, "drain", "n2")
    second.stop()
    tiergrid(first, "forget", "n2", "--yes")
    entrance = third
    with timed_writes("restart", lambda: entrance):
        for node, entrance in [(first, third), (third, fourth), (fourth, first)]:
            node.stop()
            node.start()
            wait_until(lambda: is_settled(entrance))
    tiergrid(first, "verify", "air")
