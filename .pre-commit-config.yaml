# The hooks use the tools in .venv, so that they have the same versions as `make test`. Run `make install` first.
repos:
  - repo: local
    hooks:
      - id: ruff-check
        name: ruff check
        entry: .venv/bin/ruff check --fix --force-exclude
        language: system
        types_or: [python, pyi]
      - id: ruff-format
        name: ruff format
        entry: .venv/bin/ruff format --force-exclude
        language: system
        types_or: [python, pyi]
      - id: mypy
        name: mypy
        entry: .venv/bin/mypy lmrl envs learners
        language: system
        files: ^(lmrl|envs|learners)/.*\.pyi?$
        pass_filenames: false
