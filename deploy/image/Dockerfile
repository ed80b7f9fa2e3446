# Built by `make image`. deploy/image/build makes rootfs.tar: the binary, the libraries that it loads, and one user.
FROM scratch
# Unlike COPY, this keeps the files' owners, which a new volume inherits.
ADD rootfs.tar /

ARG VERSION
LABEL org.opencontainers.image.title="Tiergrid" \
      org.opencontainers.image.description="A replicated, tiered data grid for JSON documents" \
      org.opencontainers.image.version="$VERSION"

# On these addresses a node refuses to start without credentials, unless it is given --insecure.
ENV PATH=/usr/bin \
    TIERGRID_DATA=/var/lib/tiergrid \
    TIERGRID_LISTEN=0.0.0.0:7400 \
    TIERGRID_PEER_LISTEN=0.0.0.0:7500

# A number, so that Kubernetes can tell that it is not root.
USER 65532:65532
EXPOSE 7400 7500
VOLUME /var/lib/tiergrid
ENTRYPOINT ["tiergrid"]
CMD ["node"]
