site_name: smss-jax
site_description: Which parts of a time series exist and which change over time
use_directory_urls: false # so that the pages open from the disk, without a server
strict: true
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections]

hooks: [scripts/site_pages.py]
markdown_extensions: [tables, pymdownx.superfences, pymdownx.highlight, { toc: { permalink: true } }]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_section_style: list
            docstring_options: { returns_multiple_items: false }
            filters: ["!^_"]
            members_order: source
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - Start: [index.md, tutorial.md, concepts.md]
  - Analyse a series:
      - auto.md
      - search.md
      - breaks.md
      - calendars.md
      - families.md
      - forecasting.md
      - plots.md
      - priors.md
      - tvp.md
      - evidence.md
  - Several series: [panels.md, scale.md]
  - Files and the command: [command.md, files.md, saving.md, updating.md]
  - Your own model: [models.md, written.md, moving.md]
  - Reference:
      - reference.md
      - api/functions.md
      - api/results.md
      - api/models.md
      - api/kernels.md
      - api/plots.md
      - upgrading.md
  - Background: [method.md, papers.md, benchmarks.md, bibliography.md, architecture.md]
