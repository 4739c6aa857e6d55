name: Tests

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  image:
    name: In the official DOLFINx image
    runs-on: ubuntu-24.04
    timeout-minutes: 45
    steps:
      - uses: actions/checkout@v4
      - name: Build the image
        run: docker build --file containers/Dockerfile --tag npsolver-fenics .
      - name: Run the demo
        run: docker run --rm npsolver-fenics
      - name: Run the demo as a user who cannot write to the installation or a home folder
        run: docker run --rm --user 65534 --workdir /tmp npsolver-fenics
      - name: Run the tests
        run: >-
          docker run --rm --shm-size 1g --workdir /opt/npsolver-fenics npsolver-fenics
          python3 -m pytest --numprocesses=auto --dist=worksteal

  checkout:
    name: From a fresh clone, with lint, types and the manual
    strategy:
      fail-fast: false
      matrix:
        build: [conda, wheel]
    runs-on: ubuntu-24.04
    timeout-minutes: 45
    env:
      NPSOLVER_BUILD: ${{ matrix.build }}
      # The public test meshes are not in the repository, so their tests skip here.
      NPSOLVER_REQUIRE_SHARED: ""
      # Hosted runners show an RDMA card that MPICH may not open.
      UCX_TLS: self,sm,tcp
    steps:
      - uses: actions/checkout@v4
      - if: matrix.build == 'conda'
        uses: mamba-org/setup-micromamba@v2
      - if: matrix.build == 'wheel'
        name: Install the system libraries
        run: sudo apt-get update && ./run missing | xargs sudo apt-get install --yes
      - run: .ci/run
