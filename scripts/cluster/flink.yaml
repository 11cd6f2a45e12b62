# cluster.sh fills in the @NAMES@.
jobmanager.rpc.address: 127.0.0.1
jobmanager.rpc.port: @RPC_PORT@
jobmanager.bind-host: 127.0.0.1
taskmanager.host: 127.0.0.1
taskmanager.bind-host: 127.0.0.1
rest.address: 127.0.0.1
rest.bind-address: 127.0.0.1
rest.port: @REST_PORT@
web.submit.enable: false
metrics.fetcher.update-interval: 1 s

taskmanager.numberOfTaskSlots: 4
# Flink's own start scripts would derive these. They match the JVM flags in cluster.sh.
taskmanager.cpu.cores: 2
taskmanager.memory.framework.heap.size: 128m
taskmanager.memory.task.heap.size: 1408m
taskmanager.memory.framework.off-heap.size: 128m
taskmanager.memory.task.off-heap.size: 768m
taskmanager.memory.network.min: 128m
taskmanager.memory.network.max: 128m
taskmanager.memory.managed.size: 256m
taskmanager.memory.jvm-metaspace.size: 256m
taskmanager.memory.jvm-overhead.min: 192m
taskmanager.memory.jvm-overhead.max: 192m

# Beam is on the cluster's class path, so jobs share its classes instead of loading them anew.
classloader.resolve-order: parent-first
io.tmp.dirs: "@RUN@/tmp"
execution.checkpointing.dir: "file://@RUN@/checkpoints"
execution.checkpointing.savepoint-dir: "file://@RUN@/checkpoints"

# A dead TaskManager refuses heartbeats and is dropped in seconds; a merely busy one gets longer.
heartbeat.interval: 1 s
heartbeat.rpc-failure-threshold: 2
heartbeat.timeout: 30 s
restart-strategy.type: fixed-delay
restart-strategy.fixed-delay.attempts: 10
restart-strategy.fixed-delay.delay: 2 s
