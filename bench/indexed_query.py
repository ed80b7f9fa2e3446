#!/usr/bin/env python3
"""Shows what an indexed query for 10 rows costs on 300,000 entries and on 3 million."""

import random
import socket
import statistics
import tempfile
import time

from nodes import Node

SIZES = (300_000, 3_000_000)
ROWS = 10
BATCH = 20_000
PASSES = 4
# The sizes take turns, so that a change in the machine's load meets both.
ROUNDS, QUERIES_PER_ROUND = 10, 500
# A node flushes its write buffers after two minutes. Until then the smaller space is wholly in them.
FLUSHED_AFTER_SECONDS = 130


def orders(entries: int) -> str:
    return f"/v1/spaces/s{entries}/types/order"


def fill(node: Node, entries: int) -> None:
    node.call("PUT", f"/v1/spaces/s{entries}", {})
    node.call("PUT", orders(entries), {"id": "id", "indexes": [{"fields": ["customer"]}]})
    for start in range(0, entries, BATCH):
        batch = [
            {"id": id, "customer": id % (entries // ROWS), "total": id % 997, "note": f"{random.getrandbits(128):032x}"}
            for id in range(start, start + BATCH)
        ]
        node.call("POST", f"{orders(entries)}/entries", batch)


def time_query(connection: socket.socket, entries: int) -> float:
    """On a bare socket, since a slow client would hide the difference."""
    body = f'{{"where":"customer = ?","params":[{random.randrange(entries // ROWS)}]}}'
    head = f"POST {orders(entries)}/read HTTP/1.1\r\nhost: localhost\r\ncontent-length: {len(body)}\r\n\r\n"
    request, began = (head + body).encode(), time.perf_counter()
    connection.sendall(request)
    reply = connection.recv(1 << 16)
    seconds = time.perf_counter() - began
    if reply.count(b'"version"') != ROWS:
        raise RuntimeError(f"{body} gave {reply!r}")
    return seconds


def measure(node: Node, stage: str) -> None:
    with socket.create_connection(("127.0.0.1", int(node.url.rsplit(":", 1)[1]))) as connection:
        for number in range(1, PASSES + 1):
            times: dict[int, list[float]] = {entries: [] for entries in SIZES}
            for entries in SIZES * ROUNDS:
                times[entries] += [time_query(connection, entries) for _ in range(QUERIES_PER_ROUND)]
            small, large = (statistics.median(times[entries]) * 1e6 for entries in SIZES)
            print(f"{stage}, pass {number}: medians {small:.0f} µs and {large:.0f} µs, ratio {large / small:.2f}", flush=True)


with tempfile.TemporaryDirectory() as home, Node(home, "n1") as only:
    for size in SIZES:
        fill(only, size)
    loaded = time.monotonic()
    measure(only, "just loaded")
    time.sleep(max(0.0, loaded + FLUSHED_AFTER_SECONDS - time.monotonic()))
    measure(only, "flushed")
