# ARGS goes to the program that a target runs: make run ARGS="--nodes 5", make test ARGS=failover.
CARGO := deploy/cargo
TARGET := $(or $(CARGO_TARGET_DIR),target)

.PHONY: build run test lint bench chaos chaos-short chaos-planted chaos-debug prerequisites

# The release binary.
build: prerequisites
	$(CARGO) build --release --locked --bin tiergrid

# Three nodes on this machine, with sample data.
run: build
	@exec $(TARGET)/release/tiergrid dev $(ARGS)

# Most tests wait on other processes, so more of them run at once than a small machine has cores.
test: prerequisites
	RUST_TEST_THREADS=$${RUST_TEST_THREADS:-4} $(CARGO) test --workspace --locked --no-fail-fast $(ARGS)

lint: prerequisites
	cargo fmt --all --check
	$(CARGO) clippy --workspace --locked --all-targets --all-features -- -D warnings

# Faults in Docker containers, on the release binary: make chaos ARGS="--scenario crashes --seed 7".
chaos: build
	@deploy/prerequisites chaos
	$(CARGO) run --release --locked -p tiergrid-chaos --features faults -- run $(ARGS)

# These two use the debug binary, which alone can have bugs planted in it.
chaos-short: chaos-debug
	$(TARGET)/debug/tiergrid-chaos run --short $(ARGS)

chaos-planted: chaos-debug
	$(TARGET)/debug/tiergrid-chaos planted $(ARGS)

# Built as for `make test ARGS=--all-features`, so that nothing is compiled twice.
chaos-debug:
	@deploy/prerequisites chaos
	$(CARGO) build --workspace --locked --all-features --all-targets

# Beside etcd, on this machine.
bench: build
	@deploy/prerequisites bench
	$(CARGO) run --release --locked -p tiergrid-chaos --features peers --bin tiergrid-compare -- $(ARGS)

prerequisites:
	@deploy/prerequisites
