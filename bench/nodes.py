"""Node processes on loopback, for the benchmarks in this folder."""

import base64
import json
import os
import socket
import subprocess
import time
import urllib.error
import urllib.request
from collections.abc import Callable
from pathlib import Path
from typing import Any

MIB = 1 << 20
BINARY = os.environ.get("TIERGRID_BINARY", str(Path(__file__).parent.parent / "target/release/tiergrid"))
OPENER = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return int(probe.getsockname()[1])


def noise(length: int) -> str:
    """Random text, which LZ4 cannot shrink."""
    return base64.b64encode(os.urandom(length))[:length].decode()


def wait_until(holds: Callable[[], bool], seconds: float = 300) -> None:
    deadline = time.monotonic() + seconds
    while not holds():
        if time.monotonic() > deadline:
            raise TimeoutError("a condition did not come true")
        time.sleep(0.01)


def memory_of(pid: int, field: str) -> int:
    lines = Path(f"/proc/{pid}/status").read_text().splitlines()
    return next(int(line.split()[1]) << 10 for line in lines if line.startswith(field))


class Node:
    def __init__(self, home: str, name: str, *flags: str) -> None:
        listen, self.peer = f"127.0.0.1:{free_port()}", f"127.0.0.1:{free_port()}"
        self.name, self.url = name, f"http://{listen}"
        self.command = [BINARY, "node", "--name", name, "--data", f"{home}/{name}", "--listen", listen]
        self.command += ["--peer-listen", self.peer, *flags]

    def __enter__(self) -> "Node":
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.kill()

    def start(self) -> None:
        self.process = subprocess.Popen(self.command, env={**os.environ, "TIERGRID_LOG": os.environ.get("TIERGRID_LOG", "tiergrid=error")})
        wait_until(lambda: self.send("GET", "/readyz")[0] == 200, 60)

    def stop(self) -> None:
        self.process.terminate()
        self.process.wait()

    def kill(self) -> None:
        self.process.kill()
        self.process.wait()

    def send(self, method: str, path: str, body: Any = None) -> tuple[int, bytes]:
        data = None if body is None else json.dumps(body, separators=(",", ":")).encode()
        try:
            with OPENER.open(urllib.request.Request(self.url + path, data, method=method), timeout=120) as reply:
                return reply.status, reply.read()
        except urllib.error.HTTPError as refusal:
            return refusal.code, refusal.read()
        except OSError as error:
            return 0, str(error).encode()

    def call(self, method: str, path: str, body: Any = None) -> Any:
        status, reply = self.send(method, path, body)
        if status not in (200, 201, 202):
            raise RuntimeError(f"{method} {path} gave {status}: {reply[:300]!r}")
        return json.loads(reply)

    def metric(self, name: str) -> float:
        lines = self.send("GET", "/metrics")[1].decode().splitlines()
        return next(float(line.split()[1]) for line in lines if line.startswith(f"tiergrid_{name} "))

    def memory(self, field: str = "VmRSS") -> int:
        return memory_of(self.process.pid, field)

    def cpu_seconds(self) -> float:
        user, system = Path(f"/proc/{self.process.pid}/stat").read_text().rsplit(") ", 1)[1].split()[11:13]
        return (int(user) + int(system)) / os.sysconf("SC_CLK_TCK")
