# The official build of DOLFINx, with all that this package, its tests and its benchmarks use.
# ./run installs this list. To do so by hand, from the repository's root:
#   conda env create -f containers/environment.yml
#   conda activate npsolver-fenics && pip install --no-deps .
name: npsolver-fenics
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python=3.12
  - fenics-dolfinx=0.11
  - petsc=*=*real*
  - mpich
  - python-gmsh>=4.13
  # gmsh's geometry kernel, without VTK, Qt and FFmpeg.
  - occt=*=novtk*
  - h5py>=3.11
  - matplotlib-base>=3.9
  - meshio>=5.3.5
  - numba>=0.61
  - numpy>=2.0
  - pytorch>=2.9
  - safetensors>=0.4.5
  - scipy>=1.15
  - threadpoolctl>=3.5
  - tqdm>=4.66
  - pip
  # For the benchmarks.
  - scikit-sparse>=0.5
  # For the tests.
  - dolfinx_mpc
  - hypothesis>=6.100
  - pytest>=8
  - pytest-xdist>=3.6
