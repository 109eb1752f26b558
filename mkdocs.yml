site_name: epiuq
site_description: Stochastic simulation and uncertainty quantification of epidemic models
use_directory_urls: false
strict: true
validation:
  anchors: warn
  omitted_files: warn
theme:
  name: material
  font: false  # the site asks nothing of other servers
  features: [navigation.sections, content.code.copy, search.highlight]
markdown_extensions:
  - l2m4m:LaTeX2MathMLExtension  # equations become MathML, which browsers draw by themselves
  - pymdownx.superfences
  - toc: {permalink: true}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options: {warn_missing_types: false, warn_unknown_params: false}
            show_root_heading: true
            show_source: false
            heading_level: 3
            filters: ["!^_", "!^inner$"]
nav:
  - index.md
  - Getting started: [install.md, tutorial.md, from-pomp-or-odin.md]
  - Guides:
      - writing-models.md
      - fitting.md
      - surveillance.md
      - origins.md
      - forecasting.md
      - strategies.md
      - sensitivity.md
      - extinction.md
      - deterministic.md
      - solvers.md
      - large-runs.md
  - Reference:
      - model-file.md
      - sbml.md
      - case-file.md
      - study-file.md
      - result-files.md
      - reference.md
      - methods.md
  - Published models:
      - models/dotia2019.md
      - models/endashaw2022.md
      - models/oguntolu2025.md
      - models/shah2021.md
      - models/yusuf2020.md
  - About: [validation.md, performance.md, architecture.md]
