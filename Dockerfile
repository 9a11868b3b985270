ARG BUILD_IMAGE=rust:1.95-bookworm
ARG RUN_IMAGE=debian:bookworm-slim

FROM ${BUILD_IMAGE} AS build
RUN apt-get update && apt-get install -y --no-install-recommends cmake
WORKDIR /src
COPY . .
RUN cargo build --release --locked

FROM ${RUN_IMAGE}
RUN apt-get update && apt-get install -y --no-install-recommends ca-certificates \
    && useradd --system minibar && install -d -o minibar /var/lib/minibar
COPY --from=build /src/target/release/minibar /usr/local/bin/
USER minibar
CMD ["minibar", "run", "--config", "/etc/minibar.yaml"]
