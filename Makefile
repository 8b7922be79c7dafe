.PHONY: run test upgrade-test bench

# Builds, then serves gateway.toml in front of the built-in echo backend.
run:
	@scripts/setup build
	cargo run --locked -- demo

# Many tests only wait for a timeout or a server, so one thread to a core would leave cores idle.
test: export RUST_TEST_THREADS ?= $(shell expr $$(nproc) + 4)
test:
	@scripts/setup test
	cargo test --locked

# Upgrades a running first release to this build under load, and goes back.
upgrade-test:
	@scripts/setup test
	cargo build --locked
	python3 benches/upgrade.py --binary target/debug/portcullis $(ARGS)

# Options go in ARGS: make bench ARGS="--rows standard --rounds 3"
bench:
	@scripts/setup bench
	cargo build --locked --release
	python3 benches/run.py $(ARGS)
