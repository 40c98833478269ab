# This file has not been built or tested.
# From the repository's root: docker build -f deploy/Dockerfile -t hotcell .

FROM rust:1-bookworm AS build
WORKDIR /source
COPY . .
RUN cargo install --locked --path . --root /usr/local

FROM debian:bookworm-slim
RUN useradd --system --uid 7400 hotcell && install -d -o hotcell -m 700 /var/lib/hotcell
COPY --from=build /usr/local/bin/hotcell /usr/local/bin/
USER 7400
ENV HOTCELL_LISTEN=0.0.0.0:7400 HOTCELL_DATA=/var/lib/hotcell
VOLUME /var/lib/hotcell
EXPOSE 7400
ENTRYPOINT ["hotcell"]
CMD ["serve"]
