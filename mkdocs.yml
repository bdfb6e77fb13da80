site_name: dbr-jax
theme: readthedocs
nav:
  - index.md
  - equations.md
  - stopping.md
  - events.md
  - boundaries.md
  - stationary.md
  - jumps.md
  - nonlinear.md
  - combinations.md
  - derivatives.md
  - error.md
  - schemes.md
  - saving.md
  - devices.md
  - Examples:
      - examples/funding.md
      - examples/control.md
      - examples/bermudan.md
      - examples/heston.md
      - examples/barrier.md
      - examples/calibration.md
  - commands.md
  - benchmarks.md
  - paper.md
  - extending.md
  - api.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
