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
  - install.md
  - tutorial.md
  - Problems and rewards:
      - environments.md
      - data.md
      - from_trl_or_verl.md
      - code_and_judges.md
      - reward_models.md
      - turns.md
  - Training:
      - configuration.md
      - models.md
      - learners.md
      - distillation.md
      - runs.md
      - evaluation.md
      - experiments.md
      - tune.md
      - rllib.md
      - cluster.md
      - troubleshooting.md
  - Results:
      - words.md
      - performance.md
      - paper.md
      - probe.md
      - study.md
  - Reference:
      - settings.md
      - metrics.md
      - api.md
      - glossary.md
      - architecture.md
      - code.md
