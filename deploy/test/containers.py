"""Docker resources that are removed after a test."""

import io
import json
import secrets
import subprocess
import tarfile
from collections.abc import Mapping
from typing import Any

from testkit import run

# Docker then passes no unknown name on to the machine's resolver.
OWN_NAMES_ONLY = ["--dns", "127.0.0.1", "--dns-search", "."]


def inspect(name: str) -> Any:
    return json.loads(run("docker", "inspect", name))[0]


def published_port(container: str) -> int:
    return int(run("docker", "port", container, "7400").rsplit(":", 1)[1])


def unique_name() -> str:
    return f"tiergrid-test-{secrets.token_hex(4)}"


class Sandbox:
    """Labels what it creates, to remove it later. The label is Compose's, so it covers a project of its name too."""

    def __init__(self) -> None:
        self.name = unique_name()
        self.label = f"com.docker.compose.project={self.name}"

    def docker(self, *command: str, arguments: list[str]) -> str:
        return run("docker", *command, "--label", self.label, *arguments)

    def fill_volume(self, image: str, name: str, group: int, mode: int, files: Mapping[str, bytes]) -> None:
        """Makes a volume as Kubernetes does: root owns it, and the pod's group may use it."""
        archive = io.BytesIO()
        with tarfile.open(fileobj=archive, mode="w") as tar:
            directory = tarfile.TarInfo("volume")
            directory.type, directory.gid, directory.mode = tarfile.DIRTYPE, group, 0o2770
            tar.addfile(directory)
            for file, content in files.items():
                member, link = tarfile.TarInfo(f"volume/..data/{file}"), tarfile.TarInfo(f"volume/{file}")
                member.gid, member.mode, member.size = group, mode, len(content)
                link.type, link.linkname = tarfile.SYMTYPE, f"..data/{file}"
                tar.addfile(member, io.BytesIO(content))
                tar.addfile(link)
        self.docker("volume", "create", arguments=[name])
        holder = self.docker("create", arguments=["--volume", f"{name}:/volume", image])
        run("docker", "cp", "-", f"{holder}:/", stdin=archive.getvalue())
        run("docker", "rm", "--volumes", holder)

    def close(self) -> None:
        def listed(*command: str) -> list[str]:
            return run("docker", *command, "--quiet", "--filter", f"label={self.label}").split()

        for container in listed("ps", "--all"):
            # pytest shows this only if the test failed.
            subprocess.run(["docker", "logs", "--tail", "30", container], check=False)
            run("docker", "rm", "--force", "--volumes", container)
        for kind in ("network", "volume"):
            for name in listed(kind, "ls"):
                run("docker", kind, "rm", name)
