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
  - Tutorials:
      - wrf.md
      - grib.md
      - ocean.md
      - mesh.md
      - models.md
      - twin.md
      - weather.md
      - real-models.md
  - How-to guides:
      - check.md
      - perturb.md
      - tuning.md
      - verify.md
      - cycling.md
      - resuming.md
      - clusters.md
      - containers.md
      - storage.md
      - adaptive.md
      - model-error.md
      - getkf.md
      - rules.md
      - transforms.md
      - control.md
      - parameters.md
      - smoothing.md
      - impact.md
      - plugins.md
  - Reference:
      - config.md
      - report.md
      - notices.md
      - python.md
      - grids.md
      - profiles.md
      - external.md
      - observations.md
      - weather-reports.md
      - radar.md
      - operators.md
      - quality.md
      - glossary.md
  - Explanation:
      - methods.md
      - comparison.md
      - results.md
      - performance.md
      - architecture.md
