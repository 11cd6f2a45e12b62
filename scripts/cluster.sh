#!/usr/bin/env bash
# A real Kafka broker and a real Flink cluster with no Docker: on loopback, or on several hosts.
set -euo pipefail

usage() {
  cat <<'EOF'
usage: scripts/cluster.sh COMMAND

  fetch [kafka|flink]   download the jars with Maven (both by default)
  start [kafka|flink]   fetch if needed, start, and wait until ready
  stop [kafka|flink]    stop; topics, checkpoints and logs stay in FTBI_CLUSTER_HOME
  restart-kafka         restart the broker with its data
  kill-taskmanager [HOST]
                        kill -9 a TaskManager and start another
  env                   print the addresses as KEY=VALUE lines

With FTBI_CLUSTER_HOSTS, a HOST is kafka, jobmanager, taskmanager-1, taskmanager-2 and so on:

  on HOST COMMAND...    run a command there; the addresses from env are for use on jobmanager
  partition HOST HOST   drop all packets between the two
  delay HOST MS[+MS]    delay its packets in each direction, with this much jitter
  heal                  end every partition and delay

  FTBI_CLUSTER_CACHE    downloads (default: ftbi/cluster in the user's cache folder)
  FTBI_CLUSTER_HOME     data and logs (default: .cluster in the repository)
  FTBI_CLUSTER_HOSTS    run this many TaskManagers, with a network namespace for each host
                        (default: 0, which is one TaskManager and everything on loopback)
  FTBI_CLUSTER_PORT     the first of nine ports (default: 19090)
  FTBI_WORKER_PYTHON    the workers' Python, with Beam and pip (default: python3)

Needs a JDK (17 or later), Maven, curl and ps. Several hosts need root and iproute2,
partition needs nftables, and delay needs vde-switch and vde-wirefilter.
EOF
}

absolute() { case $1 in /*) echo "$1" ;; *) echo "$PWD/$1" ;; esac }
die() { echo "cluster.sh: $*" >&2; exit 1; }
say() { echo "$*" >&2; }
need() { command -v "$1" >/dev/null || die "$1 is not installed"; }

REPO=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
FILES=$REPO/scripts/cluster
CACHE=$(absolute "${FTBI_CLUSTER_CACHE:-${XDG_CACHE_HOME:-$HOME/.cache}/ftbi/cluster}")
RUN=$(absolute "${FTBI_CLUSTER_HOME:-$REPO/.cluster}")
PYTHON=${FTBI_WORKER_PYTHON:-python3}
PORT=${FTBI_CLUSTER_PORT:-19090}
if ! [[ $PORT =~ ^[1-9][0-9]{0,4}$ ]] || ((PORT > 65527)); then
  die "FTBI_CLUSTER_PORT must be a number from 1 to 65527, not '$PORT'"
fi
KAFKA_PORT=$PORT SECURE_PORT=$((PORT + 1)) CONTROLLER_PORT=$((PORT + 2))
REST_PORT=$((PORT + 3)) RPC_PORT=$((PORT + 4)) JOB_PORT=$((PORT + 5))
ARTIFACT_PORT=$((PORT + 6)) EXPANSION_PORT=$((PORT + 7)) POOL_PORT=$((PORT + 8))
START_TIMEOUT=180
HOSTS=${FTBI_CLUSTER_HOSTS:-0}
[[ $HOSTS =~ ^[0-9]$ ]] || die "FTBI_CLUSTER_HOSTS must be a number from 0 to 9, not '$HOSTS'"
TASKMANAGERS=(taskmanager) SLOTS=4
if ((HOSTS)); then
  TASKMANAGERS=() SLOTS=2
  for ((n = 1; n <= HOSTS; n++)); do TASKMANAGERS+=("taskmanager-$n"); done
fi

JAVA=(java -Djava.net.preferIPv4Stack=true "-Djava.io.tmpdir=$RUN/tmp"
  -Dorg.slf4j.simpleLogger.showDateTime=true
  -Dorg.slf4j.simpleLogger.dateTimeFormat=HH:mm:ss.SSS)
# For the processes that carry no data, a quick start matters more than peak speed.
LIGHT=(-Xmx512m -XX:+UseSerialGC -XX:TieredStopAtLevel=1)

source "$FILES/network.sh"
source "$FILES/processes.sh"
source "$FILES/kafka.sh"
source "$FILES/flink.sh"
KAFKA=$(address kafka) JOBMANAGER=$(address jobmanager)

# Named after what it is made from, so a new version never mixes with old jars.
jars() { echo "$CACHE/$1-$(cat "$FILES/$1.pom.xml" "$FILES"/*.java | cksum | cut -d' ' -f1)"; }

fetch() {
  local target partial log=$CACHE/fetch-$1.log
  target=$(jars "$1")
  [[ -d $target ]] && return
  need mvn
  say "fetching $1 into $CACHE"
  mkdir -p "$CACHE"
  partial=$target.partial.$$
  if ! mvn -B -f "$FILES/$1.pom.xml" "-Dmaven.repo.local=$CACHE/maven" \
    org.apache.maven.plugins:maven-dependency-plugin:3.6.1:copy-dependencies \
    -DincludeScope=runtime "-DoutputDirectory=$partial" >"$log" 2>&1; then
    rm -rf "$partial"
    tail -n 15 "$log" >&2
    die "Maven could not fetch $1; see $log"
  fi
  if [[ $1 == flink ]] &&
    ! java -cp "$partial/*" "$FILES/Patches.java" "$partial/patches" >>"$log" 2>&1; then
    rm -rf "$partial"
    die "cannot run Patches.java, which needs a JDK; see $log"
  fi
  if [[ -d $target ]]; then rm -rf "$partial"; else mv "$partial" "$target"; fi
}

render() {
  local text name
  text=$(<"$FILES/$1")
  for name in RUN PASSWORD SLOTS KAFKA JOBMANAGER {KAFKA,SECURE,CONTROLLER,REST,RPC}_PORT; do
    text=${text//@$name@/"${!name:-}"}
  done
  printf '%s\n' "$text"
}

start() {
  local part
  need java
  need ps
  for part; do fetch "$part"; done
  mkdir -p "$RUN/logs" "$RUN/pids" "$RUN/tmp"
  start_network
  for part; do "start_$part"; done
  for part; do "await_$part"; done
  say "ready: $*; logs are in $RUN/logs"
}

command=${1:-}
case $#:$command:${2:-} in
  1:on: | 1:partition: | 1:delay: | 2:on:*) command=unknown ;;
  2:kill-taskmanager:* | 3:partition:* | 3:delay:* | *:on:*) ;;
  1:*) parts=(kafka flink) ;;
  2:fetch:kafka | 2:fetch:flink | 2:start:kafka | 2:start:flink | 2:stop:kafka | 2:stop:flink)
    parts=("$2")
    ;;
  *) command=unknown ;;
esac

case $command in
  fetch) for part in "${parts[@]}"; do fetch "$part"; done ;;
  start) start "${parts[@]}" ;;
  stop)
    for part in "${parts[@]}"; do "stop_$part"; done
    running kafka || running jobmanager || stop_network
    ;;
  restart-kafka)
    stop_kafka
    start kafka
    ;;
  kill-taskmanager) kill_taskmanager "${2:-${TASKMANAGERS[0]}}" ;;
  on | partition | delay | heal)
    require_network
    "$@"
    ;;
  env)
    cat <<EOF
KAFKA=$KAFKA:$KAFKA_PORT
KAFKA_SECURE=$KAFKA:$SECURE_PORT
KAFKA_SECURE_CONFIG=$RUN/secrets/client.properties
FLINK_REST=http://127.0.0.1:$REST_PORT
JOB_ENDPOINT=127.0.0.1:$JOB_PORT
ARTIFACT_ENDPOINT=127.0.0.1:$ARTIFACT_PORT
WORKER_POOL=127.0.0.1:$POOL_PORT
CHECKPOINTS=$RUN/checkpoints
EOF
    ;;
  help | -h | --help) usage ;;
  *)
    usage >&2
    exit 2
    ;;
esac
