"""The commands in docs/deploy.md work together."""

import os
import re
import shlex
import ssl
from contextlib import suppress
from pathlib import Path
from urllib.parse import urlsplit

from chart import CHART, Release, notes
from testkit import CHECKOUT, run

MANUAL = (CHECKOUT / "docs" / "deploy.md").read_text()


def shake_hands(credentials: Path, host: str) -> None:
    """Fails unless a client that calls `host` accepts the certificate. It happens in memory."""
    serving = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    serving.load_cert_chain(credentials / "node.pem", credentials / "node.key")
    there, back = ssl.MemoryBIO(), ssl.MemoryBIO()
    client = ssl.create_default_context(cafile=credentials / "ca.pem").wrap_bio(back, there, server_hostname=host)
    for side in (client, serving.wrap_bio(there, back, server_side=True)):
        with suppress(ssl.SSLWantReadError):
            side.do_handshake()
    client.do_handshake()


def test_the_image_that_is_pushed_is_the_one_that_the_chart_pulls():
    assert set(re.findall(r'"\$REGISTRY/(tiergrid:[^"]+)"', MANUAL)) == {Release().container["image"]}


def test_the_secret_of_ones_own_has_every_file_and_name_that_the_release_uses(tmp_path):
    [block] = [block for block in re.findall(r"```sh\n(.*?)```", MANUAL, re.S) if "create secret" in block]
    *local, create, install = block.replace("\\\n", "").splitlines()
    path = f"{Path(os.environ['TIERGRID_BINARY']).parent}{os.pathsep}{os.environ['PATH']}"
    run("sh", "-ec", "\n".join(local), cwd=tmp_path, env={"PATH": path})
    *_, secret, _, directory = shlex.split(create)
    _, _, name, chart, *flags = shlex.split(install)
    assert (name, CHECKOUT / chart) == ("tiergrid", CHART)

    flags.append("--namespace=default")
    release = Release({}, *flags)
    printed = notes(*flags)
    credentials = tmp_path / directory
    assert [volume["secret"]["secretName"] for volume in release.pod["volumes"] if "secret" in volume] == [secret]
    used = "\n".join([printed, *release.environment("tiergrid-2").values()])
    mounted = re.findall(r"/credentials/(\S+)", used)
    fetched = re.findall(r"base64 -d > (\S+)", used)
    assert mounted and fetched and {*mounted, *fetched} == {file.name for file in credentials.iterdir()}

    hosts = {urlsplit(url).hostname for url in re.findall(r"https://\S+", used)}
    assert {"tiergrid.default.svc.cluster.local", "localhost"} < hosts
    for host in hosts:
        shake_hands(credentials, host)
