"""Polling with a time limit."""

import time
from collections.abc import Callable
from typing import TypeVar

from .commands import CommandError

TIMEOUT_SECONDS = 60

T = TypeVar("T")


def wait_until(
    what: str, condition: Callable[[], T], *, retry_on: tuple[type[Exception], ...] = (CommandError, OSError)
) -> T:
    """Returns the first result of `condition` that is true. An exception in `retry_on` counts as "not yet"."""
    deadline = time.monotonic() + TIMEOUT_SECONDS
    pause = 0.05
    while True:
        try:
            if outcome := condition():
                return outcome
            last = repr(outcome)
        except retry_on as error:
            last = str(error)
        assert time.monotonic() < deadline, f"waited in vain until {what}: {last}"
        time.sleep(pause)
        pause = min(pause * 2, 0.2)
