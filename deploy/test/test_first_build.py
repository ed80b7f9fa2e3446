"""deploy/prerequisites and deploy/progress, with stubs for what would install or compile."""

import os

import pytest

from testkit import CHECKOUT, DEPLOY, CommandError, run

CARGO = "echo cargo 1.100.0 \\(abc\\)"
INSTALL_ALL = """cd /usr/local/bin; printf '#!/bin/sh\\n' >c++; cp c++ make; chmod +x c++ make
mkdir -p /usr/lib/clang/20/include; touch /usr/lib/libclang.so /usr/lib/clang/20/include/stdbool.h"""


def make_stubs(directory, programs):
    directory.mkdir()
    for name, script in programs.items():
        (directory / name).write_text(f"#!/bin/sh\n{script}\n")
        (directory / name).chmod(0o755)
    return directory


@pytest.fixture
def prerequisites(sandbox, bare_system, tmp_path):
    def check(programs, *flags, first="true"):
        mounts = [
            f"--volume={make_stubs(tmp_path / 'bin', programs)}:/stubs:ro",
            f"--volume={CHECKOUT}:/checkout:ro",
        ]
        script = f"{first}; PATH=/stubs:$PATH /checkout/deploy/prerequisites 2>&1"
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
    with pytest.raises(CommandError, match=remedy):
        prerequisites(programs, *flags, first=first)


def with_progress(tmp_path, build):
    cargo = f"""if [ "$1" = tree ]; then seq -f 'crate%g v1' 100; echo tiergrid v1; exit; fi
                {build}"""
    path = f"{make_stubs(tmp_path / 'bin', {'cargo': cargo})}:{os.environ['PATH']}"
    env = {"PATH": path, "TIERGRID_PROGRESS_SECONDS": "1", "SAID": str(tmp_path / "said")}
    run("sh", "-c", '"$0" cargo build 2>"$SAID"', DEPLOY / "progress", env=env)
    return (tmp_path / "said").read_text()


def test_a_long_build_says_what_it_compiles_and_how_long_is_left(tmp_path):
    build = """echo 2 8 >"$TIERGRID_ROCKSDB_PROGRESS"
               for crate in $(seq 40); do echo '{"package_id":"registry+crate","fresh":false}'; done
               for try in $(seq 300); do grep -q "40 of" "$SAID" && break; sleep 0.1; done"""
    said = with_progress(tmp_path, build).splitlines()[-1]
    assert "RocksDB, once for all checkouts (2 of 8 parts) and the dependencies (40 of 100). About " in said


def test_a_failed_build_fails(tmp_path):
    with pytest.raises(CommandError):
        with_progress(tmp_path, "exit 101")
