import json
import threading
import tomllib
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import kubernetes_validate
import pytest

from chart import Release, helm
from testkit import CHECKOUT, CommandError

EVERYTHING = {
    "replicas": 5,
    "image": {"pullSecrets": ["registry"]},
    "settings": {"replace_after": "10m"},
    "env": [{"name": "TIERGRID_LOG", "value": "info"}],
    "volume": {
        "mountName": "grid",
        "mountPath": "/data",
        "size": "1Ti",
        "storageClass": "ssd",
        "accessModes": ["ReadWriteOncePod"],
        "retention": {"whenScaled": "Delete"},
    },
    "centralStorage": {"enabled": True, "storageClass": ""},
    "service": {"type": "LoadBalancer", "port": 443, "annotations": {"a": "b"}},
    "antiAffinity": {"mode": "preferred"},
    "nodeAffinity": {"preferredDuringSchedulingIgnoredDuringExecution": [{"weight": 1, "preference": {}}]},
    "nodeSelector": {"disk": "ssd"},
    "tolerations": [{"key": "grid", "operator": "Exists"}],
    "topologySpreadConstraints": [{"maxSkew": 1, "topologyKey": "zone", "whenUnsatisfiable": "ScheduleAnyway"}],
    "priorityClassName": "high",
    "podLabels": {"team": "shop"},
    "podAnnotations": {"a": "b"},
}
LEAST = {"volume": {"enabled": False}, "security": {"enabled": False}, "disruptionBudget": {"enabled": False}}


@pytest.mark.parametrize(("values", "kubernetes"), [({}, "1.27"), ({}, "1.37"), (EVERYTHING, "1.37"), (LEAST, "1.37")])
def test_manifests_fit_the_schemas_of_kubernetes(values, kubernetes):
    helm("lint", "--strict", values=values)
    for manifest in Release(values, "--kube-version", kubernetes).manifests:
        kubernetes_validate.validate(manifest, kubernetes, strict=True)


def test_the_default_image_has_the_version_of_the_workspace():
    version = tomllib.loads((CHECKOUT / "Cargo.toml").read_text())["workspace"]["package"]["version"]
    assert Release().container["image"] == f"tiergrid:{version}"


def test_pods_find_each_other_before_they_are_ready_and_go_down_one_at_a_time():
    release = Release({"podLabels": {"app.kubernetes.io/name": "other"}})
    labels = release.stateful_set["template"]["metadata"]["labels"]
    peers = release.get("Service", release.stateful_set["serviceName"])["spec"]
    assert (peers["clusterIP"], peers["publishNotReadyAddresses"], peers["selector"]) == ("None", True, labels)
    assert release.stateful_set["podManagementPolicy"] == "Parallel"
    assert release.get("PodDisruptionBudget", "tiergrid")["spec"] == {
        "maxUnavailable": 1,
        "selector": {"matchLabels": labels},
    }
    [apart] = release.pod["affinity"]["podAntiAffinity"]["requiredDuringSchedulingIgnoredDuringExecution"]
    assert apart == {"topologyKey": "kubernetes.io/hostname", "labelSelector": {"matchLabels": labels}}


def test_scaling_changes_no_pod_template_and_lists_every_pod():
    releases = {replicas: Release({"replicas": replicas}) for replicas in (1, 3, 5)}
    for replicas, release in releases.items():
        assert release.stateful_set["template"] == releases[3].stateful_set["template"]
        listed = release.environment("tiergrid-0")["TIERGRID_JOIN"].split(",")
        assert listed == [release.environment(f"tiergrid-{n}")["TIERGRID_PEER_ADVERTISE"] for n in range(replicas)]


def test_the_volume_block_shapes_the_claims():
    release = Release(EVERYTHING)
    [claim] = release.stateful_set["volumeClaimTemplates"]
    assert claim == {
        "metadata": {"name": "grid"},
        "spec": {
            "accessModes": ["ReadWriteOncePod"],
            "storageClassName": "ssd",
            "resources": {"requests": {"storage": "1Ti"}},
        },
    }
    assert {"name": "grid", "mountPath": "/data"} in release.container["volumeMounts"]
    assert release.environment("tiergrid-0")["TIERGRID_DATA"] == "/data"
    assert release.stateful_set["persistentVolumeClaimRetentionPolicy"] == {
        "whenDeleted": "Retain",
        "whenScaled": "Delete",
    }
    assert release.get("PersistentVolumeClaim", "tiergrid-central")["spec"]["storageClassName"] == ""
    assert "storageClassName" not in Release().stateful_set["volumeClaimTemplates"][0]["spec"]
    least = Release(LEAST)
    assert "volumeClaimTemplates" not in least.stateful_set and {"name": "data", "emptyDir": {}} in least.pod["volumes"]


def test_a_secret_and_a_claim_of_ones_own_are_mounted_and_not_made():
    release = Release(
        {"security": {"existingSecret": "mine"}, "centralStorage": {"enabled": True, "existingClaim": "san"}}
    )
    assert not release.all("Secret") and not release.all("PersistentVolumeClaim")
    volumes = {volume["name"]: volume for volume in release.pod["volumes"]}
    assert volumes["tiergrid-credentials"]["secret"]["secretName"] == "mine"
    assert volumes["tiergrid-central"]["persistentVolumeClaim"]["claimName"] == "san"


@pytest.mark.parametrize(
    ("limit", "budget"), [("2Gi", "1536m"), ("1.5Gi", "1152m"), ("4G", "2861m"), (2**31, "1536m"), ("2Ti", "1572864m")]
)
def test_the_budget_is_a_share_of_the_limit(limit, budget):
    release = Release({**LEAST, "resources": {"limits": {"memory": limit}}})
    assert release.environment("tiergrid-0")["TIERGRID_MEMORY"] == budget


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        ({"resources": {"limits": {"memory": "512m"}}}, "give a limit such as 2Gi"),
        ({"resources": {"limits": None}}, "set resources.limits.memory"),
        ({"volume": {"storageclass": "ssd"}}, "storageclass"),
        ({"settings": {"memory.size": "1g"}}, "would have no effect"),
        ({"security": {"tokens": [{"name": "a", "role": "root"}]}}, "role"),
        ({"security": {"tokens": [{"name": "a", "role": "read"}] * 2}}, "rename one"),
    ],
)
def test_wrong_values_are_refused_with_their_cause(values, cause):
    with pytest.raises(CommandError, match=cause):
        Release(values)


def upgrade(secrets, values):
    """Renders the chart against an API server that holds `secrets`."""
    verbs = {"namespaced": True, "verbs": ["get"]}
    kinds = {"v1": ["ConfigMap", "Secret", "Service"], "apps/v1": ["StatefulSet"], "policy/v1": ["PodDisruptionBudget"]}
    groups = [
        {"name": name, "versions": [{"groupVersion": f"{name}/v1", "version": "v1"}]} for name in ("apps", "policy")
    ]
    replies = {"/version": {"gitVersion": "v1.37.0"}, "/api": {"versions": ["v1"]}, "/apis": {"groups": groups}}
    for version, names in kinds.items():
        resources = [{"name": f"{kind.lower()}s", "kind": kind, **verbs} for kind in names]
        replies[f"/{'apis' if '/' in version else 'api'}/{version}"] = {"groupVersion": version, "resources": resources}
    replies |= {f"/api/v1/namespaces/prod/secrets/{secret['metadata']['name']}": secret for secret in secrets}

    class Api(BaseHTTPRequestHandler):
        def do_GET(self):
            reply = replies.get(self.path.split("?")[0])
            self.send_response(200 if reply else 404)
            self.send_header("Content-Type", "application/json")
            self.end_headers()
            self.wfile.write(json.dumps(reply or {}).encode())

    with ThreadingHTTPServer(("127.0.0.1", 0), Api) as server:
        threading.Thread(target=server.serve_forever).start()
        try:
            flags = [
                "--dry-run=server",
                "--is-upgrade",
                "--disable-openapi-validation",
                f"--kube-apiserver=http://127.0.0.1:{server.server_port}",
            ]
            return Release(values, *flags)
        finally:
            server.shutdown()


def test_an_upgrade_keeps_the_credentials():
    first = Release()
    secrets = first.all("Secret")
    old = first.secret()
    assert "ca.key" not in old and old["admin.token"] != Release().secret()["admin.token"]
    assert upgrade(secrets, {"replicas": 5}).all("Secret") == secrets

    tokens = [{"name": "admin", "role": "admin"}, {"name": "app", "role": "write"}]
    new = upgrade(secrets, {"security": {"tokens": tokens, "hosts": ["grid.example.com"]}}).secret()
    assert {file for file in new if new[file] != old.get(file)} == {"app.token", "tokens.toml", "node.pem", "node.key"}

    with pytest.raises(CommandError, match="put it back"):
        upgrade([first.get("Secret", "tiergrid-credentials")], {})
