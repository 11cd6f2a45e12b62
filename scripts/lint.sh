#!/usr/bin/env bash
# ruff, pyright and import-linter. They come with: .venv/bin/pip install --editable ".[test,lint]"
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."
tools=$PWD/.venv/bin

"$tools/ruff" check .
"$tools/ruff" format --check .

# Neither pyright nor import-linter follows package-dir in pyproject.toml, so they get a copy of
# the package as it is installed.
tree=build/lint
rm -rf "$tree"
mkdir -p "$tree/ftbi"
tar --exclude=__pycache__ -cf - pipelines schemas transforms -C src/ftbi . | tar -xf - -C "$tree/ftbi"

"$tools/python" -m pyright --warnings --pythonpath "$tools/python" |
  sed -E "s#$tree/ftbi/(pipelines|schemas|transforms)#\1#; s#$tree#src#"
PYTHONPATH=$tree "$tools/lint-imports" --no-cache
