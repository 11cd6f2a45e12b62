#!/usr/bin/env bash
# ./run_local.sh                     replay a simulated log into out/replay
# ./run_local.sh LOG... [OPTION...]  replay your own; the options are those of `ftbi replay`
# ./run_local.sh stream [60s]        watch the selection follow simulated auctions as they arrive
# ./run_local.sh loop [90s]          watch live floors learn from a simulated Prebid Server
# ./run_local.sh test [OPTION...]    run the tests; the options are pytest's
set -euo pipefail
root=$(cd "$(dirname "${BASH_SOURCE[0]}")" && pwd)
venv=$root/.venv

find_python() {
  for candidate in ${PYTHON:-python3 python3.13 python3.12 python3.11 python}; do
    if "$candidate" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; then
      echo "$candidate"
      return
    fi
  done
  echo "ftbi needs Python 3.11 or later. If you have it, name it: PYTHON=/path/to/python $0" >&2
  return 2
}

install() {
  local stamp=$venv/installed$1 wanted
  wanted="$root $(cksum <"$root/pyproject.toml")"
  [[ -f $stamp && $(<"$stamp") == "$wanted" ]] && return
  echo "Installing into $venv. This takes a minute or two, once." >&2
  if ! "$venv/bin/python" -m pip --version >/dev/null 2>&1; then
    local python
    python=$(find_python)
    "$python" -m venv --clear "$venv"
  fi
  "$venv/bin/python" -m pip install --quiet --disable-pip-version-check --editable "$root$1"
  # Where PYTHONDONTWRITEBYTECODE is set, every start would compile our sources again.
  "$venv/bin/python" -m compileall -q "$root"/{src,pipelines,schemas,transforms}
  echo "$wanted" >"$stamp"
}

ftbi() { "$venv/bin/python" -m ftbi "$@"; }

begin_demo() {
  if ! [[ ${2:-60s} =~ ^[0-9]{1,4}[smh]$ ]]; then
    echo "usage: $0 $1 [DURATION, such as 60s or 5m]" >&2
    exit 2
  fi
  install ""
  mkdir -p out
  demo=$(mktemp -d "out/$1-XXXX")
}

case ${1:-} in
  -h | --help)
    sed -n '2,6s/^# //p' "${BASH_SOURCE[0]}"
    ;;
  test)
    install "[test]"
    cd "$root"
    # Three workers keep two cores busy, as many tests wait for a server.
    exec "$venv/bin/python" -m pytest --numprocesses=3 --dist=loadgroup "${@:2}"
    ;;
  stream)
    begin_demo "$@"
    mkdir "$demo/auctions"
    echo "Simulated auctions arrive in $demo/auctions for ${2:-60s}. Ctrl-C stops sooner."
    "$venv/bin/python" -m ftbi simulate --live "${2:-60s}" --out "$demo/auctions" &
    simulator=$!
    trap 'kill $simulator 2>/dev/null || true' EXIT
    ftbi stream --from "$demo/auctions" --to "$demo/results" \
      --lateness 1s --delay 1s --stop-after-idle 10s
    ;;
  loop)
    begin_demo "$@"
    exec "$venv/bin/python" "$root/scripts/loop.py" "$demo" "${2:-90s}"
    ;;
  "" | -*)
    install ""
    ftbi simulate --out out/simulated.parquet
    ftbi replay out/simulated.parquet --out out/replay "$@"
    ;;
  *)
    install ""
    ftbi replay --out out/replay "$@"
    ;;
esac
