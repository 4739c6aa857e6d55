# From the repository's root:
#   conda env create -f containers/environment.yml
#   conda activate npsolver-fenics && pip install --no-deps .
name: npsolver-fenics
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python>=3.12
  - fenics-dolfinx=0.11
  - petsc=*=*real*
  - petsc4py
  - mpich
  - mpi4py
  - c-compiler
  - python-gmsh>=4.13
  - matplotlib-base>=3.9
  - meshio>=5.3.5
  - numba>=0.61
  - numpy>=2.0
  - pytorch>=2.9
  - safetensors>=0.4.5
  - scipy>=1.14
  - tqdm>=4.66
  - pip
