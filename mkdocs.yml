site_name: cosim
site_description: Co-simulation of the flexibility that a distribution feeder can promise
use_directory_urls: false # so that site/index.html opens without a server

nav:
  - Overview: index.md
  - Tutorial: tutorial.md
  - Set up a study:
      - your-feeder.md
      - series.md
      - controllers.md
      - optimum.md
      - gymnasium.md
      - device-kinds.md
      - transmission.md
      - renewables.md
      - regulation.md
      - helics.md
  - Run and read it:
      - results.md
      - worth.md
      - studies.md
      - linear-models.md
      - sweeps.md
  - How it works:
      - method.md
      - distributed.md
      - opendss.md
      - architecture.md
      - performance.md
  - Reference:
      - Scenario reference: scenario.md
      - api.md
      - glossary.md
      - format-2.md

exclude_docs: |
  make_*.py
  mathml.py
  __pycache__/

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false # no request to a font server
  features: [content.code.copy, navigation.footer, navigation.sections]

hooks:
  - docs/mathml.py

markdown_extensions:
  - pymdownx.arithmatex:
      generic: true
  - pymdownx.superfences
  - tables
  - toc:
      permalink: true
      toc_depth: 3

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
