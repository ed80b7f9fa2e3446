"""The nodes that a check runs against: real processes on loopback, which want tokens."""

import json
import secrets
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import requests

TIMEOUT_SECONDS = 60
ORDERS = "/v1/spaces/shop/types/order"


@dataclass(frozen=True)
class Options:
    examples: int
    seed: int
    screenshots: Path | None


def wait_until(what: str, holds: Callable[[], object]) -> None:
    deadline = time.monotonic() + TIMEOUT_SECONDS
    while not holds():
        assert time.monotonic() < deadline, f"gave up waiting until {what}"
        time.sleep(0.05)


def free_addresses(count: int) -> list[str]:
    with ExitStack() as held:
        listeners = [held.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)]
        return [f"127.0.0.1:{listener.getsockname()[1]}" for listener in listeners]


class Grid:
    def __init__(self, binary: Path) -> None:
        self.binary = binary
        self.scratch = tempfile.TemporaryDirectory(prefix="tiergrid-check-")
        self.home = Path(self.scratch.name)
        self.tokens = {role: secrets.token_hex(24) for role in ("admin", "read", "write")}
        self.processes: list[subprocess.Popen[bytes]] = []
        self.urls: list[str] = []
        self.http = requests.Session()
        self.http.trust_env = False
        self.http.headers["Authorization"] = f"Bearer {self.tokens['admin']}"

    def __enter__(self) -> "Grid":
        return self

    def __exit__(self, failure: object, *_: object) -> None:
        for process in self.processes:
            process.kill()
            process.wait()
        logs = "".join(log.read_text() for log in sorted(self.home.glob("*.log")))
        self.scratch.cleanup()
        if failure or "panicked" in logs:
            print(f"The nodes' logs end with:\n{logs[-4000:]}", file=sys.stderr)
        assert "panicked" not in logs, "a node panicked"

    def start(self, count: int, *flags: str) -> None:
        """Starts the nodes n1, n2 and so on."""
        tokens = self.home / "tokens.toml"
        tokens.touch(0o600)
        entries = (f'[[token]]\nname = "{role}"\nrole = "{role}"\nsecret = "{secret}"\n' for role, secret in self.tokens.items())
        # The last token is limited to one space.
        tokens.write_text("".join(entries) + 'spaces = ["shop"]\n')
        addresses = free_addresses(2 * count)
        peers = addresses[count:]
        for place, (listen, peer) in enumerate(zip(addresses, peers)):
            name = f"n{place + 1}"
            command = [str(self.binary), "node", "--name", name, "--data", str(self.home / name), "--memory", "256m"]
            command += ["--listen", listen, "--peer-listen", peer, "--join", ",".join(peers), "--tokens", str(tokens)]
            with open(self.home / f"{name}.log", "wb") as log:
                self.processes.append(subprocess.Popen([*command, *flags], stdout=log, stderr=log))
            self.urls.append(f"http://{listen}")
        wait_until("the nodes are ready", lambda: all(self.is_ready(url) for url in self.urls))

    def is_ready(self, url: str) -> bool:
        assert all(process.poll() is None for process in self.processes), "a node has ended"
        try:
            return self.http.get(f"{url}/readyz", timeout=TIMEOUT_SECONDS).ok
        except requests.ConnectionError:
            return False

    def send(self, method: str, path: str, body: object = None, node: int = 0) -> requests.Response:
        """A body that is text goes as it is."""
        data = body if body is None or isinstance(body, str) else json.dumps(body)
        url = f"{self.urls[node]}{path}?timeout={TIMEOUT_SECONDS - 1}s"
        reply = self.http.request(method, url, data=data and data.encode(), timeout=TIMEOUT_SECONDS)
        assert reply.ok, f"{method} {path} gave {reply.status_code} {reply.text}"
        return reply

    def get(self, path: str) -> Any:
        return self.send("GET", path).json()

    def add_orders(self, count: int = 60) -> None:
        """Fills the space `shop`, which must exist."""
        self.send("PUT", ORDERS, {"id": "id", "indexes": [{"fields": ["total"]}]})
        cities = ["Accra", "Lima", "Osaka", "Oslo"]
        orders = [{"id": n, "city": cities[n % 4], "total": n * 2.5, "tags": ["new"]} for n in range(1, count + 1)]
        self.send("POST", f"{ORDERS}/entries", orders)
