# The conda route: conda env create -f environment.yml. The requirements are those of pyproject.toml.
name: enmap-nb
channels:
  - conda-forge
dependencies:
  - python>=3.11
  - pip
  - git
  - pip:
      - --editable .
