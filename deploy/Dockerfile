# From the repository's root: docker build -f deploy/Dockerfile -t portcullis:0.2.0 .
FROM rust:1-bookworm AS build
# Debian serves only the newest version of a package, so a pinned one would break the build.
# hadolint ignore=DL3008
RUN apt-get update && apt-get install -y --no-install-recommends cmake
WORKDIR /source
COPY . .
RUN cargo build --release --locked && mkdir /state

FROM gcr.io/distroless/cc-debian12:nonroot
COPY --from=build /source/target/release/portcullis /usr/bin/portcullis
# A new volume takes this owner.
COPY --from=build --chown=65532:65532 /state /var/lib/portcullis
USER 65532:65532
EXPOSE 8080 9480
ENTRYPOINT ["/usr/bin/portcullis"]
CMD ["run", "-c", "/etc/portcullis/gateway.toml"]
