"""The Helm chart, rendered."""

import base64
import json
import os
import shutil
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import yaml

from testkit import DEPLOY, run

CHART = DEPLOY / "helm" / "tiergrid"
Manifest = dict[str, Any]


def helm(*arguments: str, values: Mapping[str, Any] = {}, chart: Path = CHART) -> str:
    # Never the developer's own cluster.
    env = {"KUBECONFIG": "/dev/null", "KUBECACHEDIR": os.environ["DEPLOY_TEST_CACHE"] + "/kube"}
    return run("helm", *arguments, chart, "--values", "-", stdin=json.dumps(values).encode(), env=env)


def notes(*flags: str) -> str:
    """What an install prints. Without a cluster, helm renders that only as part of a manifest."""
    with tempfile.TemporaryDirectory() as scratch:
        chart = Path(shutil.copytree(CHART, Path(scratch, "chart")))
        included = 'text: {{ include (print .Template.BasePath "/NOTES.txt") . | quote }}'
        (chart / "templates" / "notes.yaml").write_text(included)
        rendered = helm("template", "--show-only=templates/notes.yaml", *flags, "tiergrid", chart=chart)
    return yaml.safe_load(rendered)["text"]


class Release:
    def __init__(self, values: Mapping[str, Any] = {}, *flags: str) -> None:
        text = helm("template", "--namespace", "prod", *flags, "tiergrid", values=values)
        self.manifests: list[Manifest] = [manifest for manifest in yaml.safe_load_all(text) if manifest]
        self.stateful_set = self.get("StatefulSet", "tiergrid")["spec"]
        self.pod = self.stateful_set["template"]["spec"]
        [self.container] = self.pod["containers"]

    def all(self, kind: str) -> list[Manifest]:
        return [manifest for manifest in self.manifests if manifest["kind"] == kind]

    def get(self, kind: str, name: str) -> Manifest:
        [manifest] = [manifest for manifest in self.all(kind) if manifest["metadata"]["name"] == name]
        return manifest

    def secret(self, name: str = "tiergrid-credentials") -> dict[str, bytes]:
        return {file: base64.b64decode(content) for file, content in self.get("Secret", name)["data"].items()}

    def environment(self, pod: str) -> dict[str, str]:
        variables: dict[str, str] = {}
        for variable in self.container["env"]:
            match variable:
                case {"valueFrom": {"configMapKeyRef": source}}:
                    value = self.get("ConfigMap", source["name"])["data"][source["key"]]
                case {"valueFrom": {"fieldRef": {"fieldPath": "metadata.name"}}}:
                    value = pod
                case _:
                    value = variable["value"]
            for name, earlier in variables.items():
                value = value.replace(f"$({name})", earlier)
            variables[variable["name"]] = value
        return variables
