"""What the Python tests in deploy/test and node/tests/outside share. It needs only the standard library."""

from .commands import CHECKOUT, DEPLOY, CommandError, run
from .endpoint import Endpoint, Response
from .wait import TIMEOUT_SECONDS, wait_until

__all__ = ["CHECKOUT", "DEPLOY", "TIMEOUT_SECONDS", "CommandError", "Endpoint", "Response", "run", "wait_until"]
