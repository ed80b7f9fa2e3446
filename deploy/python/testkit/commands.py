"""Runs programs, and finds the checkout's own."""

import os
import subprocess
from collections.abc import Mapping
from pathlib import Path

CHECKOUT = Path(__file__).resolve().parents[3]
DEPLOY = CHECKOUT / "deploy"


class CommandError(Exception):
    """A command's exit code was not 0. The message has what it printed."""


def run(*command: str | Path, stdin: bytes = b"", env: Mapping[str, str] = {}, cwd: Path | None = None) -> str:
    """Returns the command's standard output, stripped. `env` adds to the environment."""
    done = subprocess.run(
        command, input=stdin, capture_output=True, env={**os.environ, **env}, cwd=cwd, timeout=300, check=False
    )
    if done.returncode:
        raise CommandError(f"{command[0]} exited with {done.returncode}:\n{(done.stdout + done.stderr).decode()}")
    return done.stdout.decode().strip()
