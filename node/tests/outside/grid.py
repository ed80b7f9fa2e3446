"""The nodes that a check runs against: real processes on loopback, which require tokens."""

import secrets
import socket
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from testkit import TIMEOUT_SECONDS, Endpoint, Response, wait_until

ORDERS = "/v1/spaces/shop/types/order"


@dataclass(frozen=True)
class Options:
    examples: int
    seed: int
    screenshots: Path | None


def free_ports(count: int) -> list[int]:
    with ExitStack() as held:
        listeners = [held.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)]
        return [listener.getsockname()[1] for listener in listeners]


class Grid:
    def __init__(self, binary: Path) -> None:
        self.binary = binary
        self.scratch = tempfile.TemporaryDirectory(prefix="tiergrid-check-")
        self.home = Path(self.scratch.name)
        self.tokens = {role: secrets.token_hex(24) for role in ("admin", "read", "write")}
        self.processes: list[subprocess.Popen[bytes]] = []
        self.nodes: list[Endpoint] = []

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
        entries = (
            f'[[token]]\nname = "{role}"\nrole = "{role}"\nsecret = "{secret}"\n'
            for role, secret in self.tokens.items()
        )
        # The last token is limited to one space.
        tokens.write_text("".join(entries) + 'spaces = ["shop"]\n')
        ports = free_ports(2 * count)
        peers = [f"127.0.0.1:{port}" for port in ports[count:]]
        for number, (port, peer) in enumerate(zip(ports[:count], peers, strict=True), start=1):
            name = f"n{number}"
            listen = f"127.0.0.1:{port}"
            command = [str(self.binary), "node", "--name", name, "--data", str(self.home / name), "--memory", "256m"]
            command += ["--listen", listen, "--peer-listen", peer, "--join", ",".join(peers), "--tokens", str(tokens)]
            with open(self.home / f"{name}.log", "wb") as log:
                self.processes.append(subprocess.Popen([*command, *flags], stdout=log, stderr=log))
            self.nodes.append(Endpoint(port, self.tokens["admin"]))
        wait_until("the nodes are ready", self.is_ready, retry_on=(ConnectionError,))

    def is_ready(self) -> bool:
        assert all(process.poll() is None for process in self.processes), "a node has ended"
        return all(node.send("GET", "/readyz").ok for node in self.nodes)

    def send(self, method: str, path: str, body: object = None, node: int = 0) -> Response:
        """Makes a call as the admin, which must succeed."""
        response = self.nodes[node].send(method, f"{path}?timeout={TIMEOUT_SECONDS - 1}s", body)
        assert response.ok, f"{method} {path} gave {response.status} {response.text}"
        return response

    def get(self, path: str) -> Any:
        return self.send("GET", path).json()

    def add_orders(self, count: int = 60) -> None:
        """Fills the space `shop`, which must exist."""
        self.send("PUT", ORDERS, {"id": "id", "indexes": [{"fields": ["total"]}]})
        cities = ["Accra", "Lima", "Osaka", "Oslo"]
        orders = [{"id": n, "city": cities[n % 4], "total": n * 2.5, "tags": ["new"]} for n in range(1, count + 1)]
        self.send("POST", f"{ORDERS}/entries", orders)
