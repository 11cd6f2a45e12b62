#!/usr/bin/env bash
# A real Kafka broker and a real Flink cluster on loopback, with no Docker.
set -euo pipefail

usage() {
  cat <<'EOF'
usage: scripts/cluster.sh COMMAND

  fetch [kafka|flink]   download the jars with Maven (both by default)
  start [kafka|flink]   fetch if needed, start, and wait until ready
  stop [kafka|flink]    stop; topics, checkpoints and logs stay in FTBI_CLUSTER_HOME
  restart-kafka         restart the broker with its data
  kill-taskmanager      kill -9 the TaskManager and start another
  env                   print the addresses as KEY=VALUE lines

  FTBI_CLUSTER_CACHE    downloads (default: ftbi/cluster in the user's cache folder)
  FTBI_CLUSTER_HOME     data and logs (default: .cluster in the repository)
  FTBI_CLUSTER_PORT     the first of nine ports (default: 19090)
  FTBI_WORKER_PYTHON    the workers' Python, with Beam and pip (default: python3)

Needs a JDK (17 or later), Maven, curl and ps.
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

JAVA=(java -Djava.net.preferIPv4Stack=true "-Djava.io.tmpdir=$RUN/tmp"
  -Dorg.slf4j.simpleLogger.showDateTime=true
  -Dorg.slf4j.simpleLogger.dateTimeFormat=HH:mm:ss.SSS)
# For the processes that carry no data, a quick start matters more than peak speed.
LIGHT=(-Xmx512m -XX:+UseSerialGC -XX:TieredStopAtLevel=1)
# Flink's serializers reach into the JDK.
OPENS=()
for package in lang lang.reflect net io nio text time util util.concurrent \
  util.concurrent.atomic util.concurrent.locks; do
  OPENS+=("--add-opens=java.base/java.$package=ALL-UNNAMED")
done
OPENS+=(--add-opens=java.base/sun.nio.ch=ALL-UNNAMED)

# Named after what it is made from, so a new version never mixes with old jars.
jars() { echo "$CACHE/$1-$(cat "$FILES/$1.pom.xml" "$FILES"/*.java | cksum | cut -d' ' -f1)"; }
flink_classes() { echo "$(jars flink)/patches:$(jars flink)/*"; }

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

pid() { cat "$RUN/pids/$1"; }

# A stale pid file may name a stranger, so the command line must mention this cluster's folder.
running() {
  [[ -f $RUN/pids/$1 && $(ps -ww -o args= -p "$(pid "$1")" 2>/dev/null) == *"$RUN/"* ]]
}

listening() { (exec 3<>"/dev/tcp/127.0.0.1/$1") 2>/dev/null; }

require_free() {
  local port
  for port; do
    if listening "$port"; then die "port $port is in use; set FTBI_CLUSTER_PORT to another"; fi
  done
}

spawn() {
  local name=$1 log=$RUN/logs/$1.log
  shift
  if [[ -f $log ]]; then cat "$log" >>"$log.old"; fi
  : >"$log"
  # A process group of its own: it outlives the caller's Ctrl-C and is stopped with its children.
  set -m
  nohup "$@" </dev/null >>"$log" 2>&1 &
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

render() {
  local text name
  text=$(<"$FILES/$1")
  for name in RUN PASSWORD KAFKA_PORT SECURE_PORT CONTROLLER_PORT REST_PORT RPC_PORT; do
    text=${text//@$name@/"${!name:-}"}
  done
  printf '%s\n' "$text"
}

configure_kafka() (
  umask 077
  mkdir -p "$RUN/secrets"
  cd "$RUN/secrets"
  if [[ ! -s broker.pem ]]; then
    need keytool
    rm -f broker.p12
    od -An -N16 -tx1 /dev/urandom | tr -d ' \n' >password
    store=(-alias broker -keystore broker.p12 -storetype PKCS12 -storepass:file password)
    {
      keytool -genkeypair "${store[@]}" -keyalg EC -validity 3650 -dname CN=localhost \
        -ext san=dns:localhost,ip:127.0.0.1 &&
        keytool -exportcert "${store[@]}" -rfc -file broker.pem
    } >"$RUN/logs/keytool.log" 2>&1 || die "keytool failed; see $RUN/logs/keytool.log"
  fi
  PASSWORD=$(<password)
  render kafka.properties >server.properties
  cat >client.properties <<EOF
security.protocol=SASL_SSL
sasl.mechanism=PLAIN
sasl.username=ftbi
sasl.password=$PASSWORD
ssl.ca.location=$RUN/secrets/broker.pem
EOF
)

start_kafka() {
  running kafka && return
  require_free "$KAFKA_PORT" "$SECURE_PORT" "$CONTROLLER_PORT"
  configure_kafka
  local config=$RUN/secrets/server.properties log=$RUN/logs/kafka-format.log
  local java=("${JAVA[@]}" -cp "$(jars kafka)/*")
  if [[ ! -f $RUN/kafka/meta.properties ]]; then
    "${java[@]}" "${LIGHT[@]}" kafka.tools.StorageTool format --config "$config" \
      --cluster-id ZnRiaS1sb2NhbC1rYWZrYQ >"$log" 2>&1 || die "cannot format Kafka; see $log"
  fi
  spawn kafka "${java[@]}" -Xmx512m -XX:+UseSerialGC kafka.Kafka "$config"
}

await_kafka() { await kafka grep -q "Kafka Server started" "$RUN/logs/kafka.log"; }

start_taskmanager() {
  # Flink's own name for it is random; ours lets await_flink tell it from a dead one.
  echo "taskmanager-$$-$RANDOM" >"$RUN/flink/taskmanager-id"
  spawn taskmanager "${JAVA[@]}" "${OPENS[@]}" -cp "$(flink_classes)" \
    -Xmx1536m -XX:MaxDirectMemorySize=1g -XX:+UseParallelGC \
    org.apache.flink.runtime.taskexecutor.TaskManagerRunner --configDir "$RUN/flink" \
    -D "taskmanager.resource-id=$(<"$RUN/flink/taskmanager-id")"
}

start_flink() {
  need curl
  need "$PYTHON"
  "$PYTHON" -c 'import importlib.util as u; raise SystemExit(not u.find_spec("apache_beam"))' ||
    die "$PYTHON has no Beam; activate .venv, or set FTBI_WORKER_PYTHON"
  local java=("${JAVA[@]}" "${OPENS[@]}" "${LIGHT[@]}" -cp "$(flink_classes)")
  running jobmanager || require_free "$REST_PORT" "$RPC_PORT"
  running jobserver || require_free "$JOB_PORT" "$ARTIFACT_PORT" "$EXPANSION_PORT"
  running workers || require_free "$POOL_PORT"
  mkdir -p "$RUN/flink" "$RUN/checkpoints"
  render flink.yaml >"$RUN/flink/config.yaml"
  running jobmanager || spawn jobmanager "${java[@]}" \
    org.apache.flink.runtime.entrypoint.StandaloneSessionClusterEntrypoint --configDir "$RUN/flink"
  running jobserver || spawn jobserver "${java[@]}" \
    org.apache.beam.runners.flink.FlinkJobServerDriver --flink-master "127.0.0.1:$REST_PORT" \
    --flink-conf-dir "$RUN/flink" --artifacts-dir "$RUN/artifacts" --job-host 127.0.0.1 \
    --job-port "$JOB_PORT" --artifact-port "$ARTIFACT_PORT" --expansion-port "$EXPANSION_PORT"
  running workers || spawn workers "$PYTHON" "$FILES/worker_pool.py" "$POOL_PORT" "$RUN/tmp"
  if ! running taskmanager; then
    # A TaskManager that finds no JobManager waits ten seconds before it tries again.
    await jobmanager listening "$RPC_PORT"
    start_taskmanager
  fi
}

taskmanagers() { curl -fs --noproxy '*' -m 5 "http://127.0.0.1:$REST_PORT/taskmanagers"; }
registered() { [[ $(taskmanagers) == *"\"$(<"$RUN/flink/taskmanager-id")\""* ]]; }

await_flink() {
  await workers listening "$POOL_PORT"
  await jobserver listening "$JOB_PORT"
  await jobmanager listening "$REST_PORT"
  await taskmanager registered
}

stop_kafka() { halt kafka TERM; }

stop_flink() {
  local name
  # Nothing here is worth a clean shutdown: what lasts is in the checkpoints.
  for name in jobserver taskmanager jobmanager workers; do halt "$name" KILL; done
  rm -rf "$RUN/artifacts" "$RUN"/tmp/{worker-,flink-,tm_,jm_,blobStore-}*
}

start() {
  local part
  need java
  need ps
  for part; do fetch "$part"; done
  mkdir -p "$RUN/logs" "$RUN/pids" "$RUN/tmp"
  for part; do "start_$part"; done
  for part; do "await_$part"; done
  say "ready: $*; logs are in $RUN/logs"
}

command=${1:-}
case $#:$command:${2:-} in
  1:*) parts=(kafka flink) ;;
  2:fetch:kafka | 2:fetch:flink | 2:start:kafka | 2:start:flink | 2:stop:kafka | 2:stop:flink)
    parts=("$2")
    ;;
  *) command=unknown ;;
esac

case $command in
  fetch) for part in "${parts[@]}"; do fetch "$part"; done ;;
  start) start "${parts[@]}" ;;
  stop) for part in "${parts[@]}"; do "stop_$part"; done ;;
  restart-kafka)
    stop_kafka
    start kafka
    ;;
  kill-taskmanager)
    running jobmanager || die "Flink is not running"
    halt taskmanager KILL
    start_taskmanager
    await taskmanager registered
    ;;
  env)
    cat <<EOF
KAFKA=127.0.0.1:$KAFKA_PORT
KAFKA_SECURE=127.0.0.1:$SECURE_PORT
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
