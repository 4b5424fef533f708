# The static chela on Alpine, whose shell and tools are what the node's commands then have.
# This file has not been run. See docs/reference/install.md.
FROM rust:1.95-bookworm AS build
WORKDIR /source
COPY . .
RUN make dist TARGET="$(uname -m)-unknown-linux-musl"

FROM alpine:3
RUN --mount=type=bind,from=build,source=/source/dist,target=/dist \
    sh /dist/install.sh /dist \
    && adduser -D chela \
    && install -d -o chela -g chela -m 700 /var/lib/chela
USER chela
WORKDIR /home/chela
ENV CHELA_HOME=/var/lib/chela CHELA_KEY_STORE=file
VOLUME /var/lib/chela
ENTRYPOINT ["chela"]
CMD ["run"]
