# From the repository's root:
#   docker build -f containers/Dockerfile -t npsolver-fenics .
# Add --build-arg TORCH=cuda for a GPU.
# The base image holds gmsh, whose GPL terms apply if you pass it on: see docs/install.md.
FROM dolfinx/dolfinx:v0.11.0

ARG TORCH=cpu
COPY . /opt/npsolver-fenics
WORKDIR /opt/npsolver-fenics
RUN containers/install "$TORCH"

WORKDIR /data
CMD ["npsolver", "demo"]
