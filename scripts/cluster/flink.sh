# shellcheck shell=bash
# The JobManager, Beam's job server, and the TaskManagers with their worker pools.
# Sourced by cluster.sh.

# Flink's own start scripts would pass these to the JVM.
read -ra OPENS < <(sed -n 's/^env.java.opts.all: //p' "$REPO/deploy/flink/config.yaml")

flink_classes() { echo "$(jars flink)/patches:$(jars flink)/*"; }
pool_of() { echo "${1/taskmanager/workers}"; }

# The operator's file, with this cluster's addresses and sizes in place of its own.
configure_flink() {
  awk -F: 'NR == FNR { if (/^[a-z]/) ours[$1]; next } !($1 in ours)' \
    "$FILES/flink.yaml" "$REPO/deploy/flink/config.yaml"
  render flink.yaml
}

start_taskmanager() {
  # Flink's own name for it is random; ours lets `registered` tell it from a dead one.
  echo "$1.$$.$RANDOM" >"$RUN/flink/$1.id"
  spawn "$1" "$1" "${JAVA[@]}" "${OPENS[@]}" -cp "$(flink_classes)" \
    -Xmx1536m -XX:MaxDirectMemorySize=1g -XX:+UseParallelGC \
    org.apache.flink.runtime.taskexecutor.TaskManagerRunner --configDir "$RUN/flink" \
    -D "taskmanager.host=$(address "$1")" -D "taskmanager.bind-host=$(address "$1")" \
    -D "taskmanager.resource-id=$(<"$RUN/flink/$1.id")"
}

start_flink() {
  need curl
  need "$PYTHON"
  "$PYTHON" -c 'import importlib.util as u; raise SystemExit(not u.find_spec("apache_beam"))' ||
    die "$PYTHON has no Beam; activate .venv, or set FTBI_WORKER_PYTHON"
  local host java=("${JAVA[@]}" "${OPENS[@]}" "${LIGHT[@]}" -cp "$(flink_classes)")
  running jobmanager || require_free "$REST_PORT" "$RPC_PORT"
  running jobserver || require_free "$JOB_PORT" "$ARTIFACT_PORT" "$EXPANSION_PORT"
  running workers || require_free "$POOL_PORT"
  mkdir -p "$RUN/flink" "$RUN/checkpoints"
  configure_flink >"$RUN/flink/config.yaml"
  running jobmanager || spawn jobmanager jobmanager "${java[@]}" \
    org.apache.flink.runtime.entrypoint.StandaloneSessionClusterEntrypoint --configDir "$RUN/flink"
  running jobserver || spawn jobserver jobmanager "${java[@]}" \
    org.apache.beam.runners.flink.FlinkJobServerDriver --flink-master "127.0.0.1:$REST_PORT" \
    --flink-conf-dir "$RUN/flink" --artifacts-dir "$RUN/artifacts" --job-host 127.0.0.1 \
    --job-port "$JOB_PORT" --artifact-port "$ARTIFACT_PORT" --expansion-port "$EXPANSION_PORT"
  for host in "${TASKMANAGERS[@]}"; do
    running "$(pool_of "$host")" ||
      spawn "$(pool_of "$host")" "$host" "$PYTHON" "$FILES/worker_pool.py" "$POOL_PORT" "$RUN/tmp"
  done
  # A TaskManager that finds no JobManager waits ten seconds before it tries again.
  await jobmanager listening jobmanager "$RPC_PORT" "$JOBMANAGER"
  for host in "${TASKMANAGERS[@]}"; do running "$host" || start_taskmanager "$host"; done
}

registered() {
  local url=http://127.0.0.1:$REST_PORT/taskmanagers
  [[ $(on jobmanager curl -fs --noproxy '*' -m 5 "$url") == *"\"$(<"$RUN/flink/$1.id")\""* ]]
}

await_flink() {
  local host
  await jobserver listening jobmanager "$JOB_PORT"
  await jobmanager listening jobmanager "$REST_PORT"
  for host in "${TASKMANAGERS[@]}"; do
    await "$(pool_of "$host")" listening "$host" "$POOL_PORT"
    await "$host" registered "$host"
  done
}

kill_taskmanager() {
  [[ " ${TASKMANAGERS[*]} " == *" $1 "* ]] || die "'$1' is not one of: ${TASKMANAGERS[*]}"
  running jobmanager || die "Flink is not running"
  halt "$1" KILL
  start_taskmanager "$1"
  await "$1" registered "$1"
}

stop_flink() {
  # Nothing here is worth a clean shutdown: what lasts is in the checkpoints.
  halt_all KILL jobserver 'taskmanager*' jobmanager 'workers*'
  rm -rf "$RUN/artifacts" "$RUN"/tmp/{worker-,flink-,tm_,jm_,blobStore-,rocksdb-lib-}*
}
