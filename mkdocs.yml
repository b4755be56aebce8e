site_name: jaxmarkov
site_description: Maximum-likelihood estimation of discrete-time multi-state Markov models
theme:
  name: readthedocs
  highlightjs: false
strict: true
validation:
  anchors: warn
  omitted_files: warn
hooks:
  - docs/generated_pages.py
exclude_docs: "*.py*"
nav:
  - Home: index.md
  - Tutorials:
      - counts.md
      - panel.md
      - piecewise.md
      - hidden.md
      - rates.md
      - stays.md
      - ageing.md
      - health-records.md
      - contrasts.md
      - decisions.md
      - uncertainty.md
      - grid.md
      - from-r.md
      - coming-from.md
  - In JAX:
      - jax-model.md
      - building-blocks.md
  - Reference:
      - reference.md
      - commands.md
      - python.md
      - plans.md
      - reports.md
      - input-formats.md
      - limits.md
  - Background:
      - methods.md
      - solvers.md
      - performance.md
      - scaling.md
      - architecture.md
