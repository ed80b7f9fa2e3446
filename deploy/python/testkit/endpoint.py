"""HTTP calls to a node on loopback. They use no proxy and are never retried."""

import http.client
import json
import ssl
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from typing import Any

from .wait import TIMEOUT_SECONDS

HOST = "127.0.0.1"


@dataclass(frozen=True)
class Response:
    status: int
    content: bytes

    @property
    def ok(self) -> bool:
        return self.status < 300

    @property
    def text(self) -> str:
        return self.content.decode()

    def json(self) -> Any:
        """An empty body gives None."""
        return json.loads(self.content or "null")


@dataclass(frozen=True)
class Endpoint:
    """A node's HTTP port. Every failure to get a reply is an OSError."""

    port: int
    token: str | None = None
    # The certificate to trust, as PEM. Without one, calls do not use TLS.
    authority: str | None = None
    timeout_seconds: float = TIMEOUT_SECONDS

    @property
    def url(self) -> str:
        return f"{'http' if self.authority is None else 'https'}://{HOST}:{self.port}"

    def send(self, method: str, path: str, body: object = None) -> Response:
        """A body that is a string is sent as it is, and any other as JSON."""
        with self.stream(method, path, body) as response:
            return Response(response.status, response.read())

    @contextmanager
    def stream(self, method: str, path: str, body: object = None) -> Iterator[http.client.HTTPResponse]:
        """Like `send`, but leaves the reply's body unread."""
        text = body if body is None or isinstance(body, str) else json.dumps(body)
        headers = {"Authorization": f"Bearer {self.token}"} if self.token else {}
        try:
            with closing(self._connection()) as connection:
                connection.request(method, path, None if text is None else text.encode(), headers)
                yield connection.getresponse()
        except http.client.HTTPException as error:
            raise OSError(error) from error

    def _connection(self) -> http.client.HTTPConnection:
        if self.authority is None:
            return http.client.HTTPConnection(HOST, self.port, timeout=self.timeout_seconds)
        context = ssl.create_default_context(cadata=self.authority)
        return http.client.HTTPSConnection(HOST, self.port, timeout=self.timeout_seconds, context=context)
