import os
import platform
import signal
from collections.abc import Iterator
from pathlib import Path

import pytest

from containers import Sandbox, unique_name
from testkit import DEPLOY, run

# So that the fixtures clean up after SIGTERM too.
signal.signal(signal.SIGTERM, signal.default_int_handler)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items: list[pytest.Function]) -> None:
    """The tests of an image share a process, so that it is built once."""
    for item in items:
        item.add_marker(
            pytest.mark.xdist_group("system" if {"bare_system", "packages"} & {*item.fixturenames} else "image")
        )


@pytest.fixture
def sandbox() -> Iterator[Sandbox]:
    sandbox = Sandbox()
    yield sandbox
    sandbox.close()


@pytest.fixture(scope="session")
def image() -> Iterator[str]:
    tag = f"{unique_name()}:latest"
    run(DEPLOY / "image" / "build", tag)
    yield tag
    run("docker", "rmi", tag)


@pytest.fixture(scope="session")
def bare_system() -> Iterator[str]:
    """An image of this machine's distribution, with systemd and neither a compiler nor Rust."""
    release = platform.freedesktop_os_release()["VERSION_CODENAME"]
    archive = Path(os.environ["DEPLOY_TEST_CACHE"]) / f"{release}.tar"
    if not archive.exists():
        part = archive.with_suffix(".part.tar")
        sources = [*Path("/etc/apt").glob("sources.list"), *Path("/etc/apt/sources.list.d").glob("debian.sources")]
        speed_ups = ["--dpkgopt=force-unsafe-io", "--dpkgopt=path-exclude=/usr/share/locale/*"]
        run("mmdebstrap", "--quiet", *speed_ups, "--variant=apt", "--include=systemd,adduser", release, part, *sources)
        part.rename(archive)
    tag = unique_name()
    run("docker", "import", archive, tag)
    yield tag
    run("docker", "rmi", tag)
