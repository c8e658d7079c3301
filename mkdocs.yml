site_name: jaxseason
site_description: The true R0 of seasonal epidemic models
site_dir: build/site
use_directory_urls: false  # so that the pages also open from a folder
strict: true
validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn
hooks: [manual/site.py]
extra_css: [site/extra.css]

theme:
  name: material
  font: false  # nothing is fetched from elsewhere
  features: [navigation.sections, navigation.footer, content.code.copy, search.highlight]
  palette: {primary: indigo}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_options: {warn_unknown_params: false, warn_missing_types: false, returns_multiple_items: false, returns_named_value: false}
            docstring_section_style: list
            heading_level: 2
            members: false
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

markdown_extensions:
  - tables
  - toc: {permalink: true}
  - pymdownx.highlight
  - pymdownx.superfences

nav:
  - Home: index.md
  - Start:
      - tutorial.md
      - from-odeint.md
      - gallery.md
  - Write a model:
      - sweep.md
      - forcings.md
      - groups.md
      - delays.md
      - pulses.md
  - Bring your data:
      - files.md
      - climate.md
      - maps.md
      - fit.md
      - inference.md
  - Ask a question:
      - sensitivity.md
      - global-studies.md
      - uncertainty.md
      - questions.md
      - simulate.md
      - bifurcations.md
      - control.md
  - Scale up and publish:
      - large-sweeps.md
      - plots.md
      - saving.md
      - papers.md
  - Published models:
      - catalogue.md
      - experiments.md
  - Reference:
      - glossary.md
      - Python at a glance: reference.md
      - js: api/js.md
      - js.plot: api/plot.md
      - js.forcing: api/forcing.md
      - js.catalogue: api/catalogue.md
      - command-line.md
      - method.md
      - performance.md
      - releases.md
      - contributing.md
