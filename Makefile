# ARGS goes to the program that a target runs: make run ARGS="--nodes 5", make test ARGS=failover.
# Asked of cargo, whose own settings may move it.
TARGET = $(shell cargo metadata --no-deps --format-version 1 | sed 's/.*"target_directory":"\([^"]*\)".*/\1/')
# Our crates as in a debug build, on the dependencies of the release build: see .cargo/test.toml.
TEST_BUILD = --workspace --locked --release --config .cargo/test.toml --target-dir "$(TARGET)/test" \
	--config 'build.build-dir="$(TARGET)"'
TEST_BINARIES = $(TARGET)/test/release
SIMULATOR_BUILD = --workspace --locked --release --config .cargo/simulate.toml --target-dir "$(TARGET)/simulate" \
	--config 'build.build-dir="$(TARGET)"' --features tiergrid-simulator/simulate --bin tiergrid-simulator
# Unoptimised, a simulation takes ten times as long, so `make simulate-test` runs its tests.
NOT_SIMULATOR = --exclude tiergrid-simulator
# What is packed: TIERGRID_BINARY if that is set, or else the release binary, which is then built first.
BUILT := $(if $(TIERGRID_BINARY),,build)
PACKED = TIERGRID_BINARY="$(or $(TIERGRID_BINARY),$(TARGET)/release/tiergrid)"
# The release that the chaos tests upgrade from.
OLD_REF ?= 4cdb8cf
# Not empty if ARGS lets a chaos scenario run whose name starts with $(1).
comma := ,
chosen = $(if $(filter --short --help -h,$(ARGS)),,$(if $(filter --scenario%,$(ARGS)),$(filter $(1)%,$(subst =, ,$(subst $(comma), ,$(ARGS)))),all))
BUILDS_OLD = $(if $(filter --old-binary%,$(ARGS)),,$(call chosen,upgrade))

# Cargo chooses its own number of jobs, and two targets at once would only wait for each other.
.NOTPARALLEL:
unexport MAKEFLAGS MFLAGS

.PHONY: build run test check lint lint-scripts fuzz deny dist image deploy-test outside-test bench chaos chaos-short chaos-planted chaos-debug simulate simulate-test prerequisites

# The release binary.
build: prerequisites
	deploy/progress cargo build --release --locked --bin tiergrid

# Three nodes on this machine, with sample data.
run: build
	@exec "$(TARGET)/release/tiergrid" dev $(ARGS)

# Most tests wait on other processes, so more of them run at once than a small machine has cores.
test: prerequisites
	@deploy/progress cargo test --no-run $(TEST_BUILD) $(NOT_SIMULATOR) $(filter-out --doc --no-run,$(ARGS))
	RUST_TEST_THREADS=$${RUST_TEST_THREADS:-4} cargo test --no-fail-fast $(TEST_BUILD) $(NOT_SIMULATOR) $(ARGS)

# The type check and clippy alone, while you edit.
check: prerequisites
	cargo clippy $(TEST_BUILD) --all-targets --all-features $(ARGS) -- -D warnings

lint: lint-scripts check
	cargo fmt --all --check
	RUSTDOCFLAGS="-D warnings" cargo doc $(TEST_BUILD) --all-features --no-deps --document-private-items
	deploy/workspace-hack/check

# ruff, mypy and shellcheck, which it installs under the target directory.
lint-scripts:
	.ci/lint-scripts "$(TARGET)"

# The dependencies' licences, sources and duplicates, by deny.toml.
deny:
	@cargo deny --version >/dev/null 2>&1 || cargo install --locked cargo-deny
	cargo deny --locked check licenses bans sources

# Each fuzz target for FUZZ_SECONDS, or one of them: make fuzz ARGS=condition FUZZ_SECONDS=3600.
FUZZ_SECONDS ?= 60
fuzz: prerequisites
	node/store/fuzz/run $(FUZZ_SECONDS) $(ARGS)

# A tarball and a .deb, in target/dist.
dist: $(BUILT)
	@$(PACKED) deploy/package/build "$(TARGET)/dist"

# The container image: make image ARGS=tiergrid:candidate.
image: $(BUILT)
	@$(PACKED) deploy/image/build $(ARGS)

# The image, Compose, the Helm chart and the packages, in Docker: make deploy-test ARGS="-k compose".
deploy-test: $(BUILT)
	@$(PACKED) deploy/test/run $(ARGS)

# The metrics, the API's description and the console, with promtool, schemathesis and Chromium.
outside-test: $(BUILT)
	@$(PACKED) sh -c 'node/tests/outside/check.py "$$TIERGRID_BINARY" $(ARGS)'

# Faults in Docker containers, on the release binary: make chaos ARGS="--scenario crashes --seed 7".
chaos: build
	@deploy/prerequisites chaos $(if $(call chosen,gluster),gluster)
	$(if $(BUILDS_OLD),old=$$(chaos/build-old "$(OLD_REF)" "$(TARGET)") &&) \
	cargo run --release --locked --features tiergrid-chaos/faults --bin tiergrid-chaos -- \
		run $(if $(BUILDS_OLD),--old-binary "$$old") $(ARGS)

# These two use the test build, which alone can have bugs planted in it.
chaos-short: chaos-debug
	"$(TEST_BINARIES)/tiergrid-chaos" run --short $(ARGS)

chaos-planted: chaos-debug
	"$(TEST_BINARIES)/tiergrid-chaos" planted $(ARGS)

# Built as for `make test ARGS=--all-features`, so that nothing is compiled twice.
chaos-debug:
	@deploy/prerequisites chaos
	deploy/progress cargo build $(TEST_BUILD) $(NOT_SIMULATOR) --all-features --all-targets

# A cluster on one thread, in virtual time, under faults that a seed picks: make simulate ARGS="--seeds 1000".
simulate: prerequisites
	@deploy/progress cargo build $(SIMULATOR_BUILD)
	@"$(TARGET)/simulate/release/tiergrid-simulator" $(ARGS)

# A fixed set of seeds, every seed that has ever failed, and the scripts.
simulate-test: prerequisites
	@deploy/progress cargo test --no-run $(SIMULATOR_BUILD) --test seeds
	cargo test --no-fail-fast $(SIMULATOR_BUILD) --test seeds $(ARGS)

# Beside etcd, Redis and PostgreSQL, on this machine: make bench ARGS="--only etcd,redis". ARGS=--help lists more parts.
bench: build
	@deploy/prerequisites bench
	cargo run --release --locked --features tiergrid-bench/suite --bin tiergrid-bench -- $(ARGS)

prerequisites:
	@deploy/prerequisites
