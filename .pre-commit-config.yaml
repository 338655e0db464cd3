# The hook calls make, so the linters have the same versions and settings as in CI.
repos:
  - repo: local
    hooks:
      - id: lint
        name: ruff, mypy and clang-format
        entry: make --silent lint
        language: system
        files: \.(py|md|toml|cpp|h)$
        pass_filenames: false
