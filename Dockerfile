# The builder needs Rust and a C compiler. The runtime needs a glibc no older than the builder's,
# libgcc, and trusted certificates for HTTPS origins; it needs no shell.
ARG BUILDER_IMAGE=rust:1.95-bookworm
ARG RUNTIME_IMAGE=gcr.io/distroless/cc-debian12:nonroot

FROM ${BUILDER_IMAGE} AS build
WORKDIR /src
COPY . .
ENV CARGO_PROFILE_RELEASE_STRIP=symbols
RUN cargo build --release --locked && mkdir -p /state/ringside

FROM ${RUNTIME_IMAGE}
COPY --from=build /src/target/release/ringside /usr/local/bin/ringside
# A new Docker volume takes its owner from the directory that it covers.
COPY --from=build --chown=65532:65532 /state/ /var/lib/
# A number, so that Kubernetes can tell that it is not root.
USER 65532:65532
EXPOSE 3334 3335 3336/udp
ENTRYPOINT ["/usr/local/bin/ringside"]
CMD ["serve", "--config", "/etc/ringside/ringside.toml"]
