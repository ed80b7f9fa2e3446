import gzip
import json

import pytest

from testkit import DEPLOY, CommandError, run, wait_until

CITIES = b"id,city\n1,Oslo\n2,Lima\n"


@pytest.fixture(scope="module")
def packages(tmp_path_factory):
    return run(DEPLOY / "package" / "build", tmp_path_factory.mktemp("dist")).splitlines()


def machine(sandbox, packages, *arguments):
    """Gives a shell on a container that has the packages in /dist, and no network."""
    mounts = [f"--volume={packages[0]}:/dist/tiergrid.tar.gz:ro", f"--volume={packages[1]}:/dist/tiergrid.deb:ro"]
    container = sandbox.docker("run", arguments=["--detach", "--network=none", *mounts, *arguments])

    def shell(script, user="root", stdin=b""):
        return run(
            "docker",
            "exec",
            "--interactive",
            "--workdir=/tmp",
            f"--user={user}",
            container,
            "sh",
            "-ec",
            script,
            stdin=stdin,
        )

    return shell


def test_installed_from_the_deb_dev_runs_and_imports_a_file(sandbox, bare_system, packages):
    shell = machine(sandbox, packages, "--init", bare_system, "sleep", "600")
    shell("apt-get install --yes /dist/tiergrid.deb")
    shell(
        "cat >cities.csv; (tiergrid dev --memory 128m & echo $! >pid; wait $!; echo $? >code) >dev.log 2>&1 &",
        "nobody",
        CITIES,
    )
    wait_until("dev is ready", lambda: shell("cat dev.log; grep -q 'is ready' dev.log"))
    shell("tiergrid import world city cities.csv --id id", "nobody")
    assert json.loads(shell("tiergrid get world city 2", "nobody")) == {"id": 2, "city": "Lima"}
    shell("kill $(cat pid)", "nobody")
    assert wait_until("dev ends", lambda: shell("cat code")) == "0"


def test_the_tarball_has_a_program_that_accepts_its_settings(packages, tmp_path):
    run("tar", "-xzf", packages[0], "--strip-components=1", cwd=tmp_path)
    assert "node n1 on 127.0.0.1:7400" in run("./tiergrid", "config", "check", "node.toml", cwd=tmp_path)
    assert (tmp_path / "tiergrid.service").is_file() and (tmp_path / "docs" / "deploy.md").is_file()
    assert b"rocksdb/LICENSE" in gzip.decompress((tmp_path / "third-party-licences.gz").read_bytes())


def test_systemd_runs_reloads_and_restarts_the_node_and_a_purge_keeps_its_data(sandbox, bare_system, packages):
    # systemd needs to mount, for the unit's sandbox, and to write the container's own cgroups.
    rights = [
        "--cap-add=SYS_ADMIN",
        "--security-opt=apparmor=unconfined",
        "--cgroupns=private",
        "--tmpfs=/run",
        "--env=container=docker",
    ]
    boot = """mount -o remount,rw,bind /sys/fs/cgroup/systemd || mount -o remount,rw,bind /sys/fs/cgroup
              exec /lib/systemd/systemd --unit=basic.target"""
    shell = machine(sandbox, packages, *rights, bare_system, "sh", "-c", boot)

    def show(name):
        return shell(f"systemctl show --value --property={name} tiergrid")

    wait_until("systemd is up", lambda: shell("systemctl is-active basic.target"))
    shell("apt-get install --yes /dist/tiergrid.deb")
    assert shell("systemd-analyze verify --man=no tiergrid.service 2>&1") == ""
    assert show("ActiveState") == "inactive"

    # The steps of docs/deploy.md, but for the addresses.
    shell("""tiergrid credentials /etc/tiergrid/credentials --host localhost
             chown -R tiergrid: /etc/tiergrid/credentials
             sed -i -E 's/^#(tokens|cluster_secret|tls_|listen|peer_listen)/\\1/' /etc/tiergrid/node.toml
             sed -i -E '/^#(peer_)?advertise/{s/^#//;s/grid-1.example.com/localhost/}' /etc/tiergrid/node.toml
             systemctl enable --now tiergrid""")
    client = """cd /etc/tiergrid/credentials
                TIERGRID_URL=https://localhost:7400 TIERGRID_TLS_CA=ca.pem TIERGRID_TOKEN_FILE=admin.token tiergrid"""
    wait_until("the node is ready", lambda: shell(f"{client} ready && echo ready"))
    shell(f"{client} import world city - --id id", stdin=CITIES)
    first = show("MainPID")
    assert shell(f"stat -c %U /proc/{first} /var/lib/tiergrid/node.json").split() == ["tiergrid"] * 2

    token = "a-token-that-is-long-enough-for-any-rule"
    shell(
        "cat >>/etc/tiergrid/credentials/tokens.toml; systemctl reload tiergrid",
        stdin=f'\n[[token]]\nname="new"\nsecret="{token}"\nrole="read"\n'.encode(),
    )
    reader = client.replace("TIERGRID_TOKEN_FILE=admin.token", f"TIERGRID_TOKEN={token}")
    wait_until("the new token works", lambda: shell(f"{reader} get world city 1"))
    assert "still runs the old version" in shell("dpkg --install /dist/tiergrid.deb")
    assert show("MainPID") == first

    shell(f"kill -KILL {first}")
    wait_until("the node is back", lambda: shell(f"{reader} get world city 1"))
    assert show("NRestarts") == "1"
    shell("systemctl stop tiergrid")
    assert (show("Result"), show("ExecMainStatus")) == ("success", "0")

    shell("systemctl start tiergrid; apt-get purge --yes tiergrid; test -f /var/lib/tiergrid/node.json")
    assert show("ActiveState") == "inactive"
    with pytest.raises(CommandError):
        shell("test -e /etc/tiergrid/node.toml")
