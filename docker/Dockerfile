# From the top of the checkout:  docker build -f docker/Dockerfile -t letkf-mpi .
# If docker/wheels holds wheels (see docker/fetch-wheels), no package index is asked.
ARG BASE=docker.io/library/debian:12-slim

FROM ${BASE} AS python
RUN apt-get update \
    && apt-get install --yes --no-install-recommends python3 \
    && rm -rf /var/lib/apt/lists/*

FROM python AS build
RUN apt-get update && apt-get install --yes --no-install-recommends python3-pip python3-venv
COPY . /source
RUN /source/docker/install /opt/letkf

FROM python
COPY --from=build /opt/letkf /opt/letkf
RUN useradd --create-home --uid 1000 letkf && install --directory --owner letkf /work
ENV PATH=/opt/letkf/bin:$PATH
USER 1000
WORKDIR /work
CMD ["mpirun", "-n", "2", "letkf", "demo"]
