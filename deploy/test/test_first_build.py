"""deploy/prerequisites and deploy/cargo, with stand-ins for what would install or compile."""

import json
import os

import pytest
from rig import CHECKOUT, DEPLOY, Failed, run

CARGO = "echo cargo 1.100.0 \\(abc\\)"
INSTALL_ALL = """cd /usr/local/bin; printf '#!/bin/sh\\n' >c++; cp c++ make; chmod +x c++ make
mkdir -p /usr/lib/clang/20/include; touch /usr/lib/libclang.so /usr/lib/clang/20/include/stdbool.h"""


def stand_ins(directory, programs):
    directory.mkdir()
    for name, script in programs.items():
        (directory / name).write_text(f"#!/bin/sh\n{script}\n")
        (directory / name).chmod(0o755)
    return directory


@pytest.fixture
def prerequisites(sandbox, bare_system, tmp_path):
    def check(programs, *flags, first="true"):
        mounts = [
            f"--volume={stand_ins(tmp_path / 'bin', programs)}:/stand-ins:ro",
            f"--volume={CHECKOUT}:/checkout:ro",
        ]
        script = f"{first}; PATH=/stand-ins:$PATH /checkout/deploy/prerequisites 2>&1"
        return sandbox.docker("run", arguments=["--network=none", *mounts, *flags, bare_system, "sh", "-ec", script])

    return check


@pytest.mark.parametrize(
    ("manager", "packages"),
    [
        ("apt-get", "g++ libclang-dev"),
        ("dnf", "gcc-c++ clang-devel"),
        ("pacman", "gcc clang"),
        ("zypper", "gcc-c++ clang-devel"),
    ],
)
def test_each_package_manager_is_asked_for_its_own_names(prerequisites, manager, packages):
    said = prerequisites({"cargo": CARGO, manager: f'echo "asked for $*"; {INSTALL_ALL}'}, first="rm /usr/bin/apt-get")
    assert said.endswith(f" {packages} make")


@pytest.mark.parametrize(
    ("programs", "flags", "first", "remedy"),
    [
        ({}, [], "true", "Rust is missing"),
        ({"cargo": "echo cargo 1.65.0"}, [], "true", "Rust 1.65.0 is too old"),
        ({"cargo": "exit 1"}, [], "true", "rustup default stable"),
        (
            {"cargo": CARGO},
            ["--user=nobody"],
            "true",
            r"Run this as root.*\n.*apt-get install .* g\+\+ libclang-dev make",
        ),
        ({"cargo": CARGO}, [], "rm /usr/bin/apt-get", "On Debian the packages are"),
        ({"cargo": CARGO}, ["--env=LIBCLANG_PATH=/opt"], "true", "correct the variable"),
        (
            {"cargo": CARGO, "apt-get": "", "c++": "", "make": ""},
            [],
            "touch /usr/lib/libclang.so.1",
            "still missing: libclang",
        ),
    ],
    ids=["no-rust", "old-rust", "no-toolchain", "not-root", "no-manager", "wrong-variable", "libclang-without-headers"],
)
def test_what_cannot_be_installed_is_named_with_its_remedy(prerequisites, programs, flags, first, remedy):
    with pytest.raises(Failed, match=remedy):
        prerequisites(programs, *flags, first=first)


def test_rocksdb_is_compiled_once_for_all_commands(tmp_path):
    (tmp_path / "librocksdb.a").write_text("the library")
    report = {"reason": "build-script-executed", "package_id": "librocksdb-sys@0.19.0", "out_dir": str(tmp_path)}
    cargo = f"""if [ -n "$ROCKSDB_LIB_DIR" ]; then cat "$ROCKSDB_LIB_DIR/librocksdb.a"
                else echo compiled >>{tmp_path}/log; echo '{json.dumps(report, separators=(",", ":"))}'; fi"""
    path = f"{stand_ins(tmp_path / 'bin', {'cargo': cargo})}:{os.environ['PATH']}"
    env = {"PATH": path, "CARGO_TARGET_DIR": str(tmp_path / "a target"), "ROCKSDB_LIB_DIR": ""}
    assert [run(DEPLOY / "cargo", command, env=env) for command in ("build", "test", "clippy")] == ["the library"] * 3
    assert (tmp_path / "log").read_text() == "compiled\n"
