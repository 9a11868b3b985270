.PHONY: bench conformance demo lint test

demo:
	@.ci/install cmake
	cargo run --locked -- demo

test:
	@.ci/install chromium chromedriver=chromium-driver cmake curl docker-compose faketime \
		libnss_wrapper.so=libnss-wrapper promtool=prometheus redis-server
	cargo test --workspace --locked

lint:
	@.ci/install cmake
	cargo fmt --check
	cargo clippy --workspace --all-targets --locked -- -D warnings

# ONLY="hits misses" picks parts, and CORPUS=folder gives replies of your own.
bench:
	@.ci/install cmake nginx=nginx-light redis-server varnishd=varnish wrk
	CORPUS="$(abspath $(CORPUS))" cargo bench --locked --bench bench -- $(ONLY)

conformance:
	@.ci/install cmake npm redis-server
	cargo build --release --locked
	npm install --silent --prefix target/conformance http-cache-tests@0.4.5
	node tests/conformance/run.mjs target/release/minibar target/conformance/node_modules/http-cache-tests
