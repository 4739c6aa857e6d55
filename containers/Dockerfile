# From the repository's root:
#   docker build -f containers/Dockerfile -t npsolver-fenics .
# Add --build-arg TORCH=cuda for a GPU.
FROM dolfinx/dolfinx:v0.11.0

ARG TORCH=cpu
COPY . /opt/npsolver-fenics
WORKDIR /opt/npsolver-fenics
RUN containers/install "$TORCH"

WORKDIR /data
CMD ["npsolver", "demo"]
