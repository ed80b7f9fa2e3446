"""Runs a release's StatefulSet in Docker, as a kubelet would: its user, mounts, limits, variables and DNS names."""

import ipaddress
from collections.abc import Mapping

from chart import Release
from containers import OWN_NAMES_ONLY, Sandbox, inspect, published_port
from testkit import run


class Pods:
    def __init__(self, sandbox: Sandbox, release: Release) -> None:
        self.sandbox = sandbox
        self.release = release
        # The cluster keeps its first credentials, whereas each rendering makes new ones.
        self.secret = release.secret
        self.ports: dict[int, int] = {}
        self.volumes: set[str] = set()
        # Docker picks a free subnet, but lets addresses be chosen only in one that was stated.
        sandbox.docker("network", "create", arguments=[sandbox.name])
        subnet = inspect(sandbox.name)["IPAM"]["Config"][0]["Subnet"]
        run("docker", "network", "rm", sandbox.name)
        sandbox.docker("network", "create", arguments=["--subnet", subnet, sandbox.name])
        self.subnet = ipaddress.ip_network(subnet)

    def container(self, ordinal: int) -> str:
        return f"{self.sandbox.name}-{ordinal}"

    def claim(self, name: str, mode: int = 0, files: Mapping[str, bytes] = {}) -> str:
        name = f"{self.sandbox.name}-{name}"
        if name not in self.volumes:
            group = self.release.pod["securityContext"]["fsGroup"]
            self.sandbox.fill_volume(self.release.container["image"], name, group, mode, files)
            self.volumes.add(name)
        return name

    def mounts(self, pod: str) -> list[str]:
        claims = [claim["metadata"]["name"] for claim in self.release.stateful_set.get("volumeClaimTemplates", [])]
        volumes = {volume["name"]: volume for volume in self.release.pod["volumes"]}
        flags = []
        for mount in self.release.container["volumeMounts"]:
            name = mount["name"]
            path = mount["mountPath"]
            match {} if name in claims else volumes[name]:
                case {"emptyDir": _}:
                    flags.append(f"--tmpfs={path}")
                    continue
                case {"secret": secret}:
                    source = self.claim(name, secret["defaultMode"], self.secret(secret["secretName"]))
                case {"persistentVolumeClaim": shared}:
                    source = self.claim(
                        self.release.get("PersistentVolumeClaim", shared["claimName"])["metadata"]["name"]
                    )
                case _:
                    source = self.claim(f"{name}-{pod}")
            flags.append(f"--volume={source}:{path}:nocopy,{'ro' if mount.get('readOnly') else 'rw'}")
        return flags

    def start(self, ordinal: int, host: int) -> int:
        """Starts a pod at the subnet's address number `host`, and gives its published port."""
        release = self.release
        pod = f"tiergrid-{ordinal}"
        user = release.pod["securityContext"]
        limits = release.container["securityContext"]
        service = release.get("Service", release.stateful_set["serviceName"])["metadata"]
        self.sandbox.docker("run", arguments=[
            "--detach", f"--name={self.container(ordinal)}", f"--hostname={pod}", "--publish=127.0.0.1::7400",
            f"--network={self.sandbox.name}", f"--ip={self.subnet[host]}", *OWN_NAMES_ONLY,
            f"--network-alias={pod}.{service['name']}.{service['namespace']}.svc.cluster.local",
            f"--user={user['runAsUser']}:{user['runAsGroup']}", f"--group-add={user['fsGroup']}",
            f"--read-only={limits['readOnlyRootFilesystem']}",
            f"--security-opt=no-new-privileges={not limits['allowPrivilegeEscalation']}",
            *(f"--cap-drop={capability}" for capability in limits["capabilities"]["drop"]),
            f"--memory={release.container['resources']['limits']['memory']}B",
            f"--stop-timeout={release.pod['terminationGracePeriodSeconds']}",
            *(f"--env={name}={value}" for name, value in release.environment(pod).items()),
            *self.mounts(pod), release.container["image"], *release.container["args"],
        ])  # fmt: skip
        self.ports[ordinal] = published_port(self.container(ordinal))
        return self.ports[ordinal]

    def delete(self, ordinal: int) -> None:
        run("docker", "stop", self.container(ordinal))
        assert inspect(self.container(ordinal))["State"]["ExitCode"] == 0, "SIGTERM did not end the node in good order"
        self.kill(ordinal)

    def kill(self, *ordinals: int) -> None:
        for ordinal in ordinals:
            del self.ports[ordinal]
        run("docker", "rm", "--force", "--volumes", *map(self.container, ordinals))

    def tiergrid(self, ordinal: int, *arguments: str) -> str:
        return run("docker", "exec", self.container(ordinal), "tiergrid", *arguments)
