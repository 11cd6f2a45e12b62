#!/usr/bin/env bash
# ruff, pyright and import-linter. They come with: .venv/bin/pip install --editable ".[test,lint]"
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."
tools=$PWD/.venv/bin

# Neither pyright nor import-linter follows the mapping of folders in pyproject.toml.
tree=.cache/lint/ftbi
rm -rf "$tree"
mkdir -p "$tree"
ln -s "$PWD"/package/* "$tree"
for marker in */__init__.py; do
  [[ $marker == package/* ]] || ln -s "$PWD/${marker%/*}" "$tree"
done

"$tools/ruff" check .
"$tools/ruff" format --check .
"$tools/python" -m pyright --warnings --pythonpath "$tools/python"
PYTHONPATH=${tree%/*} "$tools/lint-imports" --no-cache
