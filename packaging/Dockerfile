# Build it in the folder that `scripts/package --static` fills: podman build -t fectun out
FROM scratch
ARG TARGETARCH
COPY fectun-linux-${TARGETARCH} /usr/bin/fectun
COPY NOTICES /usr/share/doc/fectun/NOTICES
ENV PATH=/usr/bin
ENTRYPOINT ["fectun"]
CMD ["run"]
