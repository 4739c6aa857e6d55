# docker compose -f containers/compose.yaml run --rm SERVICE
# Results appear in the folder runs/ of the checkout.
name: npsolver-fenics

x-service: &service
  image: npsolver-fenics:cpu
  build:
    context: ..
    dockerfile: containers/Dockerfile
  volumes:
    - ../runs:/data

services:
  demo:
    <<: *service
    command: npsolver demo

  demos:
    <<: *service
    command: [bash, -ec, 'for f in /opt/npsolver-fenics/demos/demo_*.py; do python3 "$$f"; done']

  mpi:
    <<: *service
    # MPI ranks talk through shared memory, of which Docker grants 64 MB by default.
    shm_size: 1gb
    command: >-
      mpirun -n 2 npsolver solve /opt/npsolver-fenics/npsolver_fenics/cli/plate.geo
      --method reference --source 1 --dirichlet pipes=0 --out plate.xdmf

  gpu:
    <<: *service
    profiles: [gpu]
    image: npsolver-fenics:cuda
    build:
      context: ..
      dockerfile: containers/Dockerfile
      args:
        TORCH: cuda
    command: npsolver demo --device cuda
    deploy:
      resources:
        reservations:
          devices:
            - driver: nvidia
              count: 1
              capabilities: [gpu]
