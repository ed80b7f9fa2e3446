"""A client of nodes whose ports are published on loopback."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

from testkit import Endpoint, wait_until

SPACE = "/v1/spaces/shop"
TYPE = f"{SPACE}/types/order"
WRITES_MAX = 5000


@dataclass(frozen=True)
class Client:
    authority: str
    token: str | None

    def call(self, port: int, method: str, path: str, body: Any = None) -> tuple[int, Any]:
        response = Endpoint(port, self.token, self.authority, timeout_seconds=15).send(method, path, body)
        return response.status, response.json()

    def ok(self, port: int, method: str, path: str, body: Any = None) -> Any:
        status, reply = self.call(port, method, path, body)
        if status >= 300:
            raise OSError(f"{method} {path}: {status} {reply}")
        return reply

    def wait_ready(self, *ports: int) -> None:
        for port in ports:
            wait_until("the node is ready", partial(self.ok, port, "GET", "/readyz"))

    def ids(self, port: int) -> set[str]:
        page = wait_until("a read works", lambda: self.ok(port, "POST", f"{TYPE}/read", {"limit": 2 * WRITES_MAX}))
        assert page["cursor"] is None
        return {entry["id"] for entry in page["entries"]}

    @contextmanager
    def writing(self, ports: Callable[[], list[int]]) -> Iterator[set[str]]:
        """Writes to the nodes in turn, and gives the ids that were acknowledged so far."""
        acknowledged: set[str] = set()
        stop = threading.Event()

        def write() -> None:
            for number in range(WRITES_MAX):
                if stop.wait(0.02):
                    return
                try:
                    if running := ports():
                        self.ok(running[number % len(running)], "PUT", f"{TYPE}/entries/{number}?timeout=1s", {})
                        acknowledged.add(str(number))
                except OSError:
                    continue

        writer = threading.Thread(target=write)
        writer.start()
        try:
            yield acknowledged
        finally:
            stop.set()
            writer.join()
