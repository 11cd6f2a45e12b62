# shellcheck shell=bash
# A network namespace for each host, and faults between them. Sourced by cluster.sh.
#
# The bridge is in a namespace too, so the machine's own interfaces, routes and firewall are never
# touched, and no host has a route to anything but the others.

SUBNET=192.0.2

namespace() { echo "ftbi-$PORT-$1"; }
exists() { [[ -e /run/netns/$(namespace "$1") ]]; }
in_network() { ip netns exec "$(namespace network)" "$@"; }

number() {
  [[ " kafka jobmanager ${TASKMANAGERS[*]} " == *" $1 "* ]] ||
    die "'$1' is not one of: kafka jobmanager ${TASKMANAGERS[*]}"
  case $1 in kafka) echo 2 ;; jobmanager) echo 3 ;; *) echo $((10 + ${1#*-})) ;; esac
}

address() { if ((HOSTS)); then echo "$SUBNET.$(number "$1")"; else echo 127.0.0.1; fi; }

# on HOST COMMAND... replaces the shell that calls it, so that a pid is the command's own.
on() {
  local host=$1
  shift
  ((HOSTS)) || exec "$@"
  exec ip netns exec "$(namespace "$host")" "$@"
}

require_network() {
  ((HOSTS)) || die "this needs several hosts; set FTBI_CLUSTER_HOSTS"
  exists network || die "the hosts are not running"
}

add_namespace() {
  ip netns add "$(namespace "$1")" || die "FTBI_CLUSTER_HOSTS needs Linux and root"
  ip -n "$(namespace "$1")" link set lo up
}

start_network() {
  local host link
  local mixed="this cluster was started with another FTBI_CLUSTER_HOSTS; stop it first"
  if ((!HOSTS)); then
    [[ ! -f $RUN/network ]] || die "$mixed"
    return
  fi
  need ip
  if ! exists network; then
    if running kafka || running jobmanager; then die "$mixed"; fi
    add_namespace network
    touch "$RUN/network"
    in_network ip link add lan up type bridge
  fi
  [[ -f $RUN/network ]] || die "another cluster has these namespaces; set FTBI_CLUSTER_PORT"
  for host in kafka jobmanager "${TASKMANAGERS[@]}"; do
    exists "$host" && continue
    link=host$(number "$host")
    add_namespace "$host"
    in_network ip link add "$link" type veth peer name eth0 netns "$(namespace "$host")"
    in_network ip link set "$link" master lan up
    ip -n "$(namespace "$host")" address add "$(address "$host")/24" dev eth0
    ip -n "$(namespace "$host")" link set eth0 up
    if [[ $host == taskmanager-* ]]; then
      # Each namespace has its own net.ipv4 settings.
      (on "$host" sysctl -q -p "$REPO/deploy/flink/sysctl.conf")
    fi
  done
}

stop_network() {
  local file
  [[ -f $RUN/network ]] || return 0
  halt_all KILL 'delay-*' 'hub-*'
  for file in "/run/netns/$(namespace '')"*; do
    if [[ -e $file ]]; then ip netns delete "${file##*/}"; fi
  done
  rm "$RUN/network"
}

# Packets are dropped, not refused, so each side learns of it only by a timeout.
partition() {
  local one other
  need nft
  one=$SUBNET.$(number "$1")
  other=$SUBNET.$(number "$2")
  in_network nft -f - <<EOF
table bridge faults {
  chain forward {
    type filter hook forward priority 0
    ip saddr $one ip daddr $other drop
    ip saddr $other ip daddr $one drop
  }
}
EOF
}

# Not every kernel has netem, so the host's link is led through two taps and VDE's wirefilter.
delay() {
  local n tap
  need vde_switch
  need wirefilter
  n=$(number "$1")
  [[ $2 =~ ^[0-9]+(\+[0-9]+)?$ ]] || die "a delay is MS or MS+JITTER, not '$2'"
  undelay "$n"
  in_network ip link add "side$n" up type bridge
  for tap in "near$n" "far$n"; do in_network ip tuntap add "$tap" mode tap; done
  in_network ip link set "near$n" master "side$n" up
  in_network ip link set "far$n" master lan up
  # Both programs end when their input does.
  local open=(sh -c 'sleep infinity | "$@"' sh) hub=$RUN/tmp/hub-$n
  spawn "hub-$n" network "${open[@]}" vde_switch --hub --tap "near$n" --sock "$hub"
  await "hub-$n" test -S "$hub/ctl"
  spawn "delay-$n" network "${open[@]}" wirefilter -v "$hub:tap://far$n" -d "$2"
  await "delay-$n" has_carrier "far$n"
  in_network ip link set "host$n" master "side$n"
}

has_carrier() { [[ $(in_network ip link show "$1") == *LOWER_UP* ]]; }

undelay() {
  local device
  in_network ip link set "host$1" master lan
  halt_all KILL "delay-$1" "hub-$1"
  rm -rf "$RUN/tmp/hub-$1"
  for device in "near$1" "far$1" "side$1"; do
    if in_network test -e "/sys/class/net/$device"; then in_network ip link delete "$device"; fi
  done
}

heal() {
  local host
  if command -v nft >/dev/null; then in_network nft flush ruleset; fi
  for host in kafka jobmanager "${TASKMANAGERS[@]}"; do undelay "$(number "$host")"; done
}
