# An official Redis or Valkey image, with the module and the tool. See docs/containers.md.
ARG BASE=redis:8

# The binaries need this stage's glibc or a later one, so BASE must be Debian 12 or later, and not Alpine.
FROM rust:1-bookworm AS build
RUN apt-get update && apt-get install -y --no-install-recommends libclang-dev
WORKDIR /src
COPY . .
RUN cargo build --locked --release -p approx-evict-cdylib
RUN cargo build --locked --release -p approx-evict-cli

FROM ${BASE}
# Redis 8's entrypoint loads all of /usr/local/lib/redis/modules, and a module that is loaded twice stops the server.
COPY --from=build /src/target/release/libapprox_evict.so /usr/lib/redis/modules/approx_evict.so
COPY --from=build /src/target/release/approx-evict /usr/local/bin/approx-evict
# Both entrypoints put their server's name before arguments that start with a dash.
CMD ["--loadmodule", "/usr/lib/redis/modules/approx_evict.so"]
