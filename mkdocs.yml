site_name: dbr-jax
theme: readthedocs
nav:
  - index.md
  - tutorial.md
  - Tasks:
      - equations.md
      - stopping.md
      - contracts.md
      - control.md
      - boundaries.md
      - long_run.md
      - densities.md
      - nonlinear.md
      - lattice.md
      - whole_paths.md
      - expectation.md
      - books.md
      - families.md
      - derivatives.md
      - combinations.md
      - error.md
      - recipes.md
      - saving.md
      - devices.md
      - commands.md
  - Examples:
      - examples/funding.md
      - examples/control.md
      - examples/bermudan.md
      - examples/heston.md
      - examples/barrier.md
      - examples/storage.md
      - examples/calibration.md
      - examples/smile.md
      - examples/aiyagari.md
      - examples/inventory.md
  - Methods and figures:
      - method.md
      - schemes.md
      - collocation.md
      - benchmarks.md
      - paper.md
  - extending.md
  - api.md
validation:
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
