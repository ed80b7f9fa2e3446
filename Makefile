# ARGS goes to the program that a target runs: make run ARGS="--nodes 5", make test ARGS=failover.
CARGO := deploy/cargo
TARGET := $(or $(CARGO_TARGET_DIR),target)

.PHONY: build run test lint bench prerequisites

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

# Beside etcd, on this machine.
bench: build
	@deploy/prerequisites bench
	$(CARGO) run --release --locked -p tiergrid-chaos --features peers --bin tiergrid-compare -- $(ARGS)

prerequisites:
	@deploy/prerequisites
