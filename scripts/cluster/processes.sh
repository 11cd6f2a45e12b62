# shellcheck shell=bash
# Background processes, each with a name, a pid file and a log. Sourced by cluster.sh.

pid() { cat "$RUN/pids/$1"; }

# A stale pid file may name a stranger, so the command line must mention this cluster's folder.
running() {
  [[ -f $RUN/pids/$1 && $(ps -ww -o args= -p "$(pid "$1")" 2>/dev/null) == *"$RUN/"* ]]
}

# listening HOST PORT [ADDRESS]
listening() { (on "$1" bash -c ": <>/dev/tcp/${3:-127.0.0.1}/$2") 2>/dev/null; }

# A new namespace has every port free.
require_free() {
  ((HOSTS)) && return
  local port
  for port; do
    if listening jobmanager "$port"; then die "port $port is in use; set FTBI_CLUSTER_PORT to another"; fi
  done
}

# spawn NAME HOST COMMAND...
spawn() {
  local name=$1 host=$2 log=$RUN/logs/$1.log
  shift 2
  if [[ -f $log ]]; then cat "$log" >>"$log.old"; fi
  : >"$log"
  # A process group of its own: it outlives the caller's Ctrl-C and is stopped with its children.
  set -m
  on "$host" nohup "$@" </dev/null >>"$log" 2>&1 &
  echo $! >"$RUN/pids/$name"
  disown
  set +m
}

await() {
  local name=$1 log=$RUN/logs/$1.log deadline=$((SECONDS + START_TIMEOUT)) problem
  shift
  until "$@"; do
    sleep 0.3
    if ! running "$name"; then
      problem="exited"
    elif ((SECONDS > deadline)); then
      problem="is not ready after $START_TIMEOUT s"
    else
      continue
    fi
    tail -n 15 "$log" >&2
    die "$name $problem; see $log"
  done
}

halt() {
  local name=$1 signal=$2 deadline=$((SECONDS + 30))
  if running "$name"; then
    kill "-$signal" -- "-$(pid "$name")" 2>/dev/null || true
    while running "$name" && ((SECONDS < deadline)); do sleep 0.1; done
    kill -KILL -- "-$(pid "$name")" 2>/dev/null || true
  fi
  rm -f "$RUN/pids/$name"
}

# halt_all SIGNAL GLOB...
halt_all() {
  local signal=$1 pattern file
  shift
  for pattern; do
    for file in "$RUN"/pids/$pattern; do
      if [[ -f $file ]]; then halt "${file##*/}" "$signal"; fi
    done
  done
}
