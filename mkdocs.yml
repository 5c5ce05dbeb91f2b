# Zensical reads this for `make docs`. The pages fetch nothing, and open from the disk.
site_name: fevaldesign
docs_dir: build/pages
use_directory_urls: false
strict: true
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  variant: classic
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections]
extra_css: [site.css]

markdown_extensions:
  - pymdownx.arithmatex: { generic: true }
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 3 }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            allow_inspection: false # the source is read, so DOLFINx need not be installed
            docstring_options: { warn_missing_types: false }
            docstring_section_style: list
            extensions: [griffe_sphinx, scripts/site/doctests.py]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - Start: README.md
  - Tutorials:
      - Installing: install.md
      - add-your-own-model.md
      - port-a-time-loop.md
      - rigs.md
      - demos.md
      - paper.md
      - river.md
  - Guides:
      - model-error.md
      - limits.md
      - mesh-error.md
      - random-fields.md
      - design.md
      - real-labs.md
      - validation.md
      - calibration.md
      - lab-data.md
      - python.md
      - outside-programs.md
      - clusters.md
      - containers.md
  - Theory:
      - theory-influence.md
      - theory-metrics.md
      - theory-calibration.md
      - theory-model-error.md
      - evidence.md
  - Reference:
      - glossary.md
      - study-files.md
      - commands.md
      - ufl-models.md
      - derivatives.md
      - api.md
      - api-pde.md
      - performance.md
      - CONTRIBUTING.md
