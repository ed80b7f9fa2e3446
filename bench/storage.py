#!/usr/bin/env python3
"""Compares RocksDB's compressions and block sizes on a CSV file that outgrows the caches: storage.py FILE"""

import random
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

from nodes import BINARY, MIB, Node

CHOICES = [("none", "8k"), ("snappy", "8k"), ("zstd", "8k"), ("lz4", "4k"), ("lz4", "8k"), ("lz4", "16k")]
TYPE = "/v1/spaces/s/types/t"
GETS = 40_000


def cpu_of(node: Node, work: Callable[[], object]) -> float:
    before = node.cpu_seconds()
    work()
    return node.cpu_seconds() - before


def measure(home: str, file: Path, rows: int, compression: str, block_size: str) -> None:
    def get() -> None:
        for _ in range(GETS // 200):
            node.call("POST", f"{TYPE}/get", {"ids": random.sample(range(1, rows + 1), 200)})

    with Node(home, f"{compression}-{block_size}", "--memory", "128m") as node:
        storage = {"compression": compression, "block_size": block_size}
        node.call("PUT", "/v1/spaces/s", {"storage": storage, "cache": {"size": 1}})
        load = [BINARY, "import", "s", "t", str(file), "--id", "row", "--url", node.url]
        loading = cpu_of(node, lambda: subprocess.run(load, check=True, capture_output=True))
        getting = cpu_of(node, get)
        scanning = cpu_of(node, lambda: node.call("POST", f"{TYPE}/count", {"where": "row < 0"}))
        size = sum(table.stat().st_size for table in Path(home, node.name, "spaces").rglob("*.sst")) / MIB
        print(f"{node.name}: {size:.0f} MiB, load {loading:.1f} s, get {getting / GETS * 1e6:.0f} µs, scan {scanning:.2f} s")


if len(sys.argv) != 2:
    sys.exit(__doc__)
with tempfile.TemporaryDirectory() as directory:
    lines, numbered = Path(sys.argv[1]).read_text().splitlines(), Path(directory, "numbered.csv")
    numbered.write_text("".join(f"{number or 'row'},{line}\n" for number, line in enumerate(lines)))
    for choice in CHOICES:
        measure(directory, numbered, len(lines) - 1, *choice)
