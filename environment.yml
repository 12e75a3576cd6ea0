name: rnnsynth
channels:
  - conda-forge
dependencies:
  - python=3.11
  - pip
  - pip:
      - filelock==4.6.2
      - h5py==3.16.0
      - llvmlite==0.50.0
      - matplotlib==3.11.2
      - mlflow==3.18.2
      - mpmath==1.3.0
      - numba==0.68.1
      - numpy==2.4.6
      - openpyxl==3.1.5
      - pandas==3.1.2
      - pyarrow==26.0.1
      - pydantic==2.14.4
      - python-libsbml==5.22.0
      - pyyaml==6.0.5
      - scipy==1.17.1
      - snakemake[reports]==9.27.2
      - snakemake-executor-plugin-slurm==2.8.0
      - sympy==1.14.0
      - threadpoolctl==3.8.0
      - torch==2.13.0
      - tqdm==4.70.2
