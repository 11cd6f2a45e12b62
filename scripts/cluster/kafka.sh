# shellcheck shell=bash
# The broker. Sourced by cluster.sh.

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
        -ext san=dns:localhost,ip:127.0.0.1,ip:"$SUBNET.2" &&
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
  spawn kafka kafka "${java[@]}" -Xmx512m -XX:+UseSerialGC kafka.Kafka "$config"
}

await_kafka() { await kafka grep -q "Kafka Server started" "$RUN/logs/kafka.log"; }

stop_kafka() { halt kafka TERM; }
