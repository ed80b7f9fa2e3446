#!/usr/bin/env python3
"""Measures memory: memory.py budget [MIB] | fragmentation | overhead"""

import random
import subprocess
import sys
import tempfile
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

from nodes import BINARY, MIB, Node, free_port, memory_of, noise, wait_until

SPACE = "/v1/spaces/s"
TYPE = f"{SPACE}/types/t"
IN_MEMORY = {"storage": {"driver": "memory"}}


def budget(home: str, mebibytes: str = "2560") -> None:
    """Ten times the budget in 1 KiB documents with an index, then every kind of read, then a crash."""
    count = int(mebibytes) << 10

    def write(first: int) -> int:
        documents = [{"id": n, "group": n * 7919 % count, "pad": noise(980)} for n in range(first, first + 1024)]
        return node.send("POST", f"{TYPE}/entries", documents)[0]

    def get(_: int) -> int:
        return node.send("POST", f"{TYPE}/get", {"ids": random.sample(range(count), 100)})[0]

    def large(n: int) -> int:
        return write(n * 1024) if n % 2 else node.send("POST", f"{TYPE}/read", {"limit": 10000})[0]

    def report(phase: str, outcome: object) -> None:
        peak = node.memory("VmHWM") / MIB
        print(f"{time.monotonic() - began:5.0f} s  {phase}: {outcome}; peak {peak:.0f} MiB, {peak / 256:.2f}×", flush=True)

    with Node(home, "n1", "--memory", "256m") as node:
        node.call("PUT", SPACE, {})
        node.call("PUT", TYPE, {"id": "id", "indexes": [{"fields": ["group"]}]})
        began, batches = time.monotonic(), range(0, count, 1024)
        with ThreadPoolExecutor(4) as pool:
            report("a tenth loaded", Counter(pool.map(write, batches[: len(batches) // 10])))
            report("all loaded", Counter(pool.map(write, batches[len(batches) // 10 :])))
            report("random reads", Counter(pool.map(get, range(2000))))
        export = subprocess.Popen([BINARY, "export", "s", "t", "--url", node.url], stdout=subprocess.PIPE)
        report("exported", f"{int(subprocess.check_output(['wc', '-l'], stdin=export.stdout))} of {count}")
        with ThreadPoolExecutor(64) as pool:
            report("64 large requests at once", Counter(pool.map(large, range(64))))
        node.kill()
        began = time.monotonic()
        node.start()
        found = node.call("POST", f"{TYPE}/read", {"where": "group >= 100 AND group < 110"})["entries"]
        print(f"after kill -9: {len(found)} rows by the index, {time.monotonic() - began:.1f} s after the start")


def fragmentation(home: str) -> None:
    """Ten rounds of overwriting with sizes from 16 B to 64 KiB, spread evenly and then by their logarithm."""
    for spread, count, size in [
        ("even", 4000, lambda: random.randint(16, 1 << 16)),
        ("logarithmic", 16000, lambda: int(2 ** random.uniform(4, 16))),
    ]:
        with Node(home, spread, "--memory", "1g") as node:
            node.call("PUT", SPACE, IN_MEMORY)
            node.call("PUT", TYPE, {"id": "id"})
            for _ in range(11):
                ids = random.sample(range(count), count)
                for first in range(0, count, 200):
                    documents = [{"id": n, "pad": "x" * size()} for n in ids[first : first + 200]]
                    node.call("POST", f"{TYPE}/entries", documents)
            held = node.metric("off_heap_held_bytes") + node.metric("off_heap_metadata_bytes")
            live = node.metric("off_heap_live_bytes")
            print(f"{spread}: {live / MIB:.0f} MiB live, {held / live:.2f}× held")


def overhead(home: str) -> None:
    """A million entries with ids of 10 bytes and values of 256, here and in Redis."""
    count, payload = 1_000_000, 10 + 256
    ids = [f"{n:010}" for n in random.sample(range(count), count)]
    with Node(home, "n1", "--memory", "1g") as node:
        node.call("PUT", SPACE, IN_MEMORY)
        node.call("PUT", TYPE, {"id": "id"})
        for first in range(0, count, 2000):
            node.call("POST", f"{TYPE}/entries", [{"id": n, "pad": "x" * 228} for n in ids[first : first + 2000]])
        held = node.metric("off_heap_held_bytes") + node.metric("off_heap_metadata_bytes")
        print(f"Tiergrid: {held / count - payload:.0f} bytes an entry, by the arena's pages and bookkeeping")
    port = str(free_port())
    command = ["redis-server", "--bind", "127.0.0.1", "--port", port, "--save", "", "--dir", home]
    redis, client = subprocess.Popen(command, stdout=subprocess.DEVNULL), ["redis-cli", "-p", port]
    try:
        wait_until(lambda: subprocess.run([*client, "ping"], capture_output=True).returncode == 0, 30)
        empty = memory_of(redis.pid, "VmRSS")
        writes = "".join(f"SET {n} {'x' * 256}\r\n" for n in ids).encode()
        subprocess.run([*client, "--pipe"], input=writes, check=True, stdout=subprocess.DEVNULL)
        grown = memory_of(redis.pid, "VmRSS") - empty
        print(f"Redis: {grown / count - payload:.0f} bytes an entry, by its resident growth")
    finally:
        redis.kill()
        redis.wait()


if __name__ == "__main__":
    chosen = {run.__name__: run for run in (budget, fragmentation, overhead)}.get("".join(sys.argv[1:2]))
    if chosen is None:
        sys.exit(__doc__)
    with tempfile.TemporaryDirectory() as directory:
        chosen(directory, *sys.argv[2:])
