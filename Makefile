.PHONY: bench demo test lint tools

demo:
	@.ci/install cmake
	cargo run --release --locked -- demo

test: tools
	cargo test --workspace --locked

bench:
	@.ci/install cmake redis-server
	cargo bench --locked --bench purge

lint: tools
	cargo fmt --check
	cargo clippy --workspace --all-targets --locked -- -D warnings

tools:
	@.ci/install cmake curl redis-server
