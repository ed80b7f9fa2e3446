import json
import shutil

import pytest

from containers import inspect, published_port
from grid import SPACE, Client
from testkit import DEPLOY, CommandError, run, wait_until

NODES = ["n1", "n2", "n3"]


def test_the_image_is_not_root_and_does_not_serve_without_credentials(sandbox, image):
    assert inspect(image)["Config"]["User"] == "65532:65532"
    with pytest.raises(CommandError, match="--insecure"):
        sandbox.docker("run", arguments=["--network=none", image, "node", "--name=n1"])


def test_compose_starts_a_secure_cluster_that_outlives_its_containers(sandbox, image, tmp_path):
    own_names_only = tmp_path / "dns.json"
    own_names_only.write_text(
        json.dumps({"services": {node: {"dns": "127.0.0.1", "dns_search": "."} for node in NODES}})
    )
    program = ["docker-compose"] if shutil.which("docker-compose") else ["docker", "compose"]
    env = {"TIERGRID_IMAGE": image} | {f"{node.upper()}_PORT": "127.0.0.1:" for node in NODES}

    def compose(*arguments, stdin=b""):
        files = ["--file", "compose.yaml", "--file", own_names_only]
        return run(
            *program, "--project-name", sandbox.name, *files, *arguments, stdin=stdin, env=env, cwd=DEPLOY / "compose"
        )

    def up():
        compose("up", "--detach")
        containers = compose("ps", "--quiet", *NODES).split()
        wait_until(
            "all are healthy",
            lambda: [inspect(each)["State"]["Health"]["Status"] for each in containers] == ["healthy"] * 3,
        )
        return containers

    containers = up()
    run("docker", "cp", f"{containers[0]}:/etc/tiergrid/credentials", tmp_path)
    authority, token = ((tmp_path / "credentials" / file).read_text().strip() for file in ("ca.pem", "admin.token"))
    compose(
        "exec", "-T", "n1", "tiergrid", "import", "shop", "order", "-", "--id", "id", stdin=b"id,city\n1,Oslo\n2,Lima\n"
    )
    assert Client(authority, None).call(published_port(containers[1]), "GET", SPACE)[0] == 401
    assert Client(authority, token).ok(published_port(containers[1]), "GET", SPACE)["backups"] == 2

    volumes = [
        mount.get("Name", sandbox.name)
        for each in compose("ps", "--all", "--quiet").split()
        for mount in inspect(each)["Mounts"]
    ]
    assert all(name.startswith(sandbox.name) for name in volumes), "`down` would leave an anonymous volume behind"

    compose("restart", "n2")
    assert compose("exec", "-T", "n2", "tiergrid", "ready", "--wait", "2m") == "ready"

    compose("stop")
    assert [inspect(container)["State"]["ExitCode"] for container in containers] == [0] * 3
    compose("down")
    assert Client(authority, token).ids(published_port(up()[2])) == {"1", "2"}
