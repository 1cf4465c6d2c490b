site_name: lmrl
site_description: On-policy reinforcement learning for language models
theme:
  name: material
  font: false   # So that a page loads nothing from another host.
  features: [content.code.copy, navigation.sections]
markdown_extensions:
  - tables
  - toc: {permalink: true}
  - pymdownx.highlight
  - pymdownx.superfences
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            heading_level: 3
            show_root_heading: true
            show_source: false
            members_order: source
            filters: ["!^_"]
            docstring_options: {warn_missing_types: false, warn_unknown_params: false}
            extensions: [scripts/docs_extension.py]
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
nav:
  - index.md
  - tutorial.md
  - configuration.md
  - models.md
  - Problems and rewards:
      - environments.md
      - agents.md
      - rewards.md
      - data.md
      - from_trl_or_verl.md
  - Training:
      - learners.md
      - experiments.md
      - runs.md
      - cluster.md
      - troubleshooting.md
  - Reference:
      - settings.md
      - metrics.md
      - api.md
      - code.md
