ARG BUILD_IMAGE=rust:1.95-bookworm
ARG RUN_IMAGE=debian:bookworm-slim

FROM ${BUILD_IMAGE} AS build
RUN apt-get update && apt-get install -y --no-install-recommends cmake
WORKDIR /src
COPY . .
RUN cargo build --release --locked --package minibar

FROM ${RUN_IMAGE}
RUN apt-get update && apt-get install -y --no-install-recommends ca-certificates \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --uid 10001 --home-dir /var/lib/minibar --create-home minibar
COPY --from=build /src/target/release/minibar /usr/local/bin/
USER 10001
VOLUME /var/lib/minibar
EXPOSE 8080 9090
HEALTHCHECK --interval=10s --timeout=3s CMD ["minibar", "ready"]
ENTRYPOINT ["minibar"]
CMD ["run", "--config", "/etc/minibar/minibar.yaml"]
