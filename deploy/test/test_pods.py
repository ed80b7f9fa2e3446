import json

from chart import Release
from grid import SPACE, TYPE, Client
from pods import Pods
from testkit import run, wait_until


def test_the_charts_pods_form_a_cluster_and_keep_every_write_as_their_addresses_change(sandbox, image):
    repository, tag = image.split(":")
    tokens = [{"name": "admin", "role": "admin"}, {"name": "reader", "role": "read", "spaces": ["shop"]}]
    release = Release({
        "image": {"repository": repository, "tag": tag},
        "resources": {"limits": {"memory": "512Mi"}},
        "settings": {"log_format": "json", "memory.release": True, "log_retention": 64 << 20},
        "centralStorage": {"enabled": True},
        "security": {"tokens": tokens},
    })  # fmt: skip
    secret = release.secret()
    pods = Pods(sandbox, release)
    admin, reader, stranger = (
        Client(secret["ca.pem"].decode(), secret.get(f"{name}.token", b"").decode())
        for name in ("admin", "reader", "none")
    )

    def probe(kind, port):
        return stranger.call(port, "GET", release.container[kind]["httpGet"]["path"])[0]

    # Alone, while its peers' names do not resolve, a pod lives and is not ready.
    first = pods.start(0, host=10)
    wait_until("the first pod lives", lambda: probe("startupProbe", first) == 200)
    assert (probe("livenessProbe", first), probe("readinessProbe", first)) == (200, 503)
    stranger.wait_ready(pods.start(1, host=11), pods.start(2, host=12), first)

    admin.ok(first, "PUT", SPACE, {"partitions": 4})
    assert stranger.call(first, "GET", SPACE)[0] == 401
    assert (reader.call(first, "GET", SPACE)[0], reader.call(first, "PUT", f"{TYPE}/entries/x", {})[0]) == (200, 403)
    assert f"tiergrid_memory_budget_bytes {384 << 20}" in " ".join(pods.tiergrid(0, "metrics", "memory_budget").split())

    # A central replica changes hands on the shared claim.
    pods.tiergrid(
        0,
        "space",
        "create",
        "san",
        "--partitions=1",
        "--backups=0",
        "--set=storage.central=true",
        "--set=storage.main_path=/mnt/central",
    )
    pods.tiergrid(0, "put", "san", "item", "1", '{"n":1}')

    def central_replica():
        return admin.ok(first, "GET", "/v1/spaces/san/partitions")["partitions"][0]["replicas"][0]

    before = central_replica()
    successor = "tiergrid-1" if before["node"] == "tiergrid-0" else "tiergrid-0"
    pods.tiergrid(0, "relocate", "san", "0", "--from", before["node"], "--to", successor)
    assert (central_replica()["node"], central_replica()["path"]) == (successor, before["path"])

    with admin.writing(lambda: list(pods.ports.values())) as acknowledged:

        def wait_for_writes():
            wanted = len(acknowledged) + 12
            wait_until("writes are acknowledged", lambda: len(acknowledged) >= wanted)

        # A rolling update. Each pod returns at a new address, and the others go on without it.
        for ordinal in (2, 1, 0):
            pods.delete(ordinal)
            wait_for_writes()
            admin.wait_ready(pods.start(ordinal, host=20 + ordinal))

        # All die at once, and each returns at the address that another had.
        pods.kill(0, 1, 2)
        admin.wait_ready(*(pods.start(ordinal, host=20 + (ordinal + 1) % 3) for ordinal in range(3)))
        wait_for_writes()

    assert acknowledged <= admin.ids(pods.ports[1])
    assert json.loads(pods.tiergrid(2, "get", "san", "item", "1")) == {"n": 1}

    # A pod whose claim is lost refills from the others.
    pods.kill(2)
    lost = pods.claim("data-tiergrid-2")
    run("docker", "volume", "rm", lost)
    pods.volumes.remove(lost)
    admin.wait_ready(pods.start(2, host=30))
    wait_until(
        "every space is healthy",
        lambda: (
            {space["health"] for space in json.loads(pods.tiergrid(0, "status", "--json"))["spaces"]} == {"healthy"}
        ),
    )
    pods.tiergrid(0, "verify", "shop")
    pods.delete(0)
    assert acknowledged <= admin.ids(pods.ports[2])


def test_scaling_founds_no_second_cluster_and_the_service_keeps_what_can_serve(sandbox, image):
    repository, tag = image.split(":")
    values = {"image": {"repository": repository, "tag": tag}, "resources": {"limits": {"memory": "512Mi"}}}
    pods = Pods(sandbox, Release(values))
    admin = Client(*(pods.secret()[file].decode() for file in ("ca.pem", "admin.token")))

    def probe(ordinal, kind="readinessProbe"):
        return admin.call(pods.ports[ordinal], "GET", pods.release.container[kind]["httpGet"]["path"])[0]

    def start(*ordinals):
        for ordinal in ordinals:
            pods.start(ordinal, host=10 + ordinal)
            wait_until("the pod lives", lambda ordinal=ordinal: probe(ordinal, "startupProbe") == 200)

    def wait_ready(*ordinals):
        wait_until("the pods are ready", lambda: all(probe(ordinal) == 200 for ordinal in ordinals))

    def cluster(ordinal):
        return admin.ok(pods.ports[ordinal], "GET", "/v1/cluster")

    start(0, 1, 2)
    wait_ready(0, 1, 2)
    original = cluster(0)["id"]

    # A pod is added while the first is down.
    pods.kill(0)
    pods.release = Release({**values, "replicas": 4})
    start(3)
    wait_ready(1, 2, 3)
    assert cluster(3)["id"] == original

    # Another is added while all are down. It waits, and joins when they are back.
    pods.kill(1, 2, 3)
    pods.release = Release({**values, "replicas": 5})
    start(4)
    logs = f"docker logs {pods.container(4)} 2>&1"
    wait_until("it has looked for the others", lambda: "waiting until a node of --join" in run("sh", "-c", logs))
    assert (probe(4), probe(4, "livenessProbe")) == (503, 200)
    start(0, 1, 2, 3)
    wait_ready(*range(5))
    assert {cluster(ordinal)["id"] for ordinal in range(5)} == {original}

    # A partition loses two of its three pods. The third stays in the service.
    wait_until("all five vote", lambda: all(node["voter"] for node in cluster(0)["nodes"]))
    admin.ok(pods.ports[0], "PUT", f"{SPACE}?timeout=14s", {"partitions": 1, "backups": 2})
    [partition] = admin.ok(pods.ports[0], "GET", f"{SPACE}/partitions")["partitions"]
    survivor, *lost = (int(replica["node"].split("-")[1]) for replica in partition["replicas"])
    pods.kill(*lost)
    wait_until("it is missed", lambda: admin.call(pods.ports[survivor], "GET", "/readyz")[0] == 503)
    wait_ready(*pods.ports)

    # Once restarted, it holds a rolling update up until its replica has a primary again.
    pods.delete(survivor)
    start(survivor)
    wait_until("it could pass requests on", lambda: admin.ok(pods.ports[survivor], "GET", "/trafficz"))
    assert (probe(survivor), probe(survivor, "livenessProbe")) == (503, 200)
    start(lost[0])
    wait_ready(survivor)


def test_a_pod_serves_without_a_claim_and_without_credentials_if_told_to(sandbox, image):
    repository, tag = image.split(":")
    least = {"replicas": 1, "volume": {"enabled": False, "mountPath": "/data"}, "security": {"enabled": False}}
    pods = Pods(sandbox, Release({**least, "image": {"repository": repository, "tag": tag}}))
    pods.start(0, host=10)
    wait_until("the pod serves", lambda: pods.tiergrid(0, "space", "create", "shop", "--json"))
    pods.tiergrid(0, "put", "shop", "item", "1", "{}")
    assert pods.tiergrid(0, "get", "shop", "item", "1") == "{}"
