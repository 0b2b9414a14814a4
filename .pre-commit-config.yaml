# The hooks run the tools of the active environment, which needs pip install -e ".[test,lint]".
# So they have the versions of every other check, and mypy sees the real dependencies.
repos:
  - repo: local
    hooks:
      - id: ruff-check
        name: ruff check
        entry: python -m ruff check --force-exclude
        language: system
        types: [python]
        require_serial: true
      - id: ruff-format
        name: ruff format
        entry: python -m ruff format --force-exclude
        language: system
        types: [python]
        require_serial: true
      - id: mypy
        name: mypy
        entry: python -m mypy
        language: system
        files: ^sk_stibpalm/.*\.py$
        pass_filenames: false
