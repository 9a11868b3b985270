.PHONY: bench conformance demo test lint tools

demo:
	@.ci/install cmake
	cargo run --release --locked -- demo

test: tools
	cargo test --workspace --locked

bench:
	@.ci/install cmake redis-server
	cargo bench --locked --bench purge

conformance:
	@.ci/install cmake npm redis-server
	cargo build --release --locked
	npm install --silent --prefix target/conformance http-cache-tests@0.4.5
	node tests/conformance/run.mjs target/release/minibar target/conformance/node_modules/http-cache-tests

lint: tools
	cargo fmt --check
	cargo clippy --workspace --all-targets --locked -- -D warnings

tools:
	@.ci/install cmake curl redis-server
