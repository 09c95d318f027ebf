# From the repository's root: docker build -f deploy/Dockerfile -t colestore .

FROM rust:1.95-bookworm AS build
WORKDIR /src
COPY . .
RUN --mount=type=cache,target=/usr/local/cargo/registry --mount=type=cache,target=/src/target \
    cargo build --release --locked --bin colestore && cp target/release/colestore /usr/local/bin/

FROM debian:bookworm-slim
# The certificates are for an https leader or bucket, and curl is for the health check.
RUN apt-get update && apt-get install -y --no-install-recommends ca-certificates curl && rm -rf /var/lib/apt/lists/* \
    && useradd --uid 10001 --user-group --no-create-home --shell /usr/sbin/nologin colestore \
    && install -d -o colestore -g colestore -m 0750 /var/lib/colestore
COPY --from=build /usr/local/bin/colestore /usr/local/bin/
USER 10001:10001
VOLUME /var/lib/colestore
EXPOSE 7600 7601
HEALTHCHECK --interval=15s --timeout=3s CMD ["curl", "--fail", "--silent", "http://127.0.0.1:7601/healthz"]
ENTRYPOINT ["colestore"]
# A container listens off loopback, so mount both tokens under /run/secrets.
CMD ["serve", "/var/lib/colestore", "--listen", "0.0.0.0:7600", "--http", "0.0.0.0:7601", \
     "--read-token-file", "/run/secrets/read.token", "--write-token-file", "/run/secrets/write.token"]
