# `mkdocs serve` shows the manual as a site; it needs the [docs] extra.
site_name: letkf-mpi
site_description: A fast, MPI-parallel local ensemble transform Kalman filter
strict: true
use_directory_urls: false  # so that it can be read from a folder, with no server
hooks: [scripts/mkdocs_hooks.py]
exclude_docs: examples/

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # a closed cluster could not fetch one
  features: [content.code.copy, navigation.sections, search.highlight]

markdown_extensions:
  - tables
  - pymdownx.superfences
  - toc:
      permalink: true

nav:
  - Home: index.md
  - Analyse a model's files:
      - wrf.md
      - grib.md
      - ocean.md
      - mesh.md
      - nests.md
      - grids.md
  - Bring observations:
      - observations.md
      - weather-reports.md
      - radar.md
      - operators.md
      - quality.md
  - Set up:
      - check.md
      - perturb.md
      - profiles.md
      - storage.md
  - Cycle a model:
      - cycling.md
      - models.md
      - external.md
      - real-models.md
      - twin.md
      - supercell.md
      - weather.md
  - Run at scale:
      - clusters.md
      - containers.md
      - resuming.md
      - performance.md
  - Judge a result:
      - report.md
      - verify.md
      - impact.md
  - Lower the error:
      - tuning.md
      - adaptive.md
      - model-error.md
      - getkf.md
  - Keep values physical:
      - rules.md
      - transforms.md
  - Get more from the ensemble:
      - control.md
      - parameters.md
      - smoothing.md
  - Look something up:
      - config.md
      - notices.md
      - glossary.md
  - Understand the methods:
      - methods.md
      - comparison.md
      - results.md
  - Program with it:
      - python.md
      - plugins.md
      - architecture.md
