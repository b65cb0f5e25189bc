FROM rust:1.95-slim-trixie AS build
WORKDIR /src
COPY . .
RUN --mount=type=cache,target=/usr/local/cargo/registry \
    --mount=type=cache,target=/src/target,sharing=locked \
    cargo build --release --locked --bin policy-sidecar \
    && install -D target/release/policy-sidecar /image/usr/bin/policy-sidecar

# The image holds only the binary, its shared libraries, the CA roots, and a package list for vulnerability scanners.
SHELL ["/bin/bash", "-o", "pipefail", "-c"]
RUN ldd /image/usr/bin/policy-sidecar | grep -o '/[^ ]*' | xargs cp --parents --dereference -t /image \
    && cp --parents --dereference -t /image /etc/ssl/certs/ca-certificates.crt /etc/os-release /etc/debian_version \
    && mkdir -p /image/var/lib/dpkg \
    && dpkg-query --status libc6 libgcc-s1 ca-certificates >/image/var/lib/dpkg/status

FROM scratch
COPY --from=build /image /
# The user is numeric so that the kubelet can verify runAsNonRoot.
USER 65532:65532
EXPOSE 8191 8192
ENTRYPOINT ["/usr/bin/policy-sidecar"]
CMD ["serve"]
