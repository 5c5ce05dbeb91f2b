# The FEniCS project's own builds. docs/install.md says how to use this.
name: fevaldesign
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python=3.12
  - fenics-dolfinx>=0.10,<0.12
  - mpich
  - python-gmsh
  - pip
