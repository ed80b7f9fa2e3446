#!/usr/bin/env python3
"""Checks a Tiergrid binary with outside tools: promtool, schemathesis and Chromium.

It installs what is missing: Chromium from Debian, and the rest beneath ~/.cache/tiergrid-checks.
"""

import argparse
import importlib
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

HERE = Path(__file__).resolve().parent
CACHE = Path(os.environ.get("XDG_CACHE_HOME", Path.home() / ".cache")) / "tiergrid-checks"
PARTS = ("metrics", "openapi", "console")


def run(*command: str | Path, cwd: Path | None = None) -> None:
    subprocess.run(command, cwd=cwd, check=True, env={**os.environ, "DEBIAN_FRONTEND": "noninteractive"})


def apt(*arguments: str, cwd: Path | None = None) -> None:
    if not shutil.which("apt-get"):
        sys.exit(f"error: install {arguments[-1]}, then try again")
    command = [*([] if os.geteuid() == 0 else ["sudo"]), "apt-get", "-qq", "-o", "DPkg::Lock::Timeout=300"]
    run(*command, "update")
    run(*command, *arguments, cwd=cwd)


def install_promtool() -> None:
    """Unpacks the package and does not install it, which would start a Prometheus server."""
    with tempfile.TemporaryDirectory() as scratch:
        apt("download", "prometheus", cwd=Path(scratch))
        run("dpkg-deb", "--extract", next(Path(scratch).glob("*.deb")), scratch)
        shutil.copy(Path(scratch, "usr/bin/promtool"), CACHE / "bin")


def enter_environment() -> None:
    """Starts this script again in a virtual environment that has the requirements."""
    wanted = HERE / "requirements.txt"
    installed = CACHE / "requirements.txt"
    if not installed.exists() or installed.read_text() != wanted.read_text():
        run(sys.executable, "-m", "venv", "--clear", CACHE)
        run(CACHE / "bin/pip", "install", "--quiet", "--disable-pip-version-check", "--requirement", wanted)
        shutil.copy(wanted, installed)
    if Path(sys.prefix).resolve() != CACHE.resolve():
        os.execv(CACHE / "bin/python", [str(CACHE / "bin/python"), *sys.argv])
    os.environ["PATH"] += f"{os.pathsep}{CACHE / 'bin'}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("binary", type=Path, help="such as target/release/tiergrid")
    parser.add_argument("--only", choices=PARTS, action="append", help="run this part alone")
    parser.add_argument("--examples", type=int, default=12, help="how many requests to generate for each operation")
    parser.add_argument("--seed", type=int, default=1, help="what they are generated from")
    parser.add_argument("--screenshots", type=Path, help="a directory for pictures of the console")
    options = parser.parse_args()
    if not os.access(options.binary, os.X_OK):
        parser.error(f"{options.binary} is not a program: build it first")
    parts = options.only or PARTS

    enter_environment()
    if "metrics" in parts and not shutil.which("promtool"):
        install_promtool()
    if "console" in parts and not shutil.which("chromium"):
        apt("install", "--yes", "--no-install-recommends", "fonts-dejavu-core", "chromium")

    sys.path.append(str(HERE.parents[2] / "deploy" / "python"))
    from grid import Grid, Options

    for part in parts:
        began = time.monotonic()
        with Grid(options.binary.resolve()) as grid:
            importlib.import_module(part).check(grid, Options(options.examples, options.seed, options.screenshots))
        print(f"{part}: passed in {time.monotonic() - began:.0f} s", flush=True)


if __name__ == "__main__":
    main()
