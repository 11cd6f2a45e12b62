# Addresses, folders and sizes, which replace those in deploy/flink/config.yaml.
# Any other setting belongs there. cluster.sh fills in the @NAMES@.
jobmanager.rpc.address: @JOBMANAGER@
jobmanager.rpc.port: @RPC_PORT@
jobmanager.bind-host: @JOBMANAGER@
rest.port: @REST_PORT@
io.tmp.dirs: "@RUN@/tmp"
execution.checkpointing.dir: "file://@RUN@/checkpoints"
execution.checkpointing.savepoint-dir: "file://@RUN@/checkpoints"

taskmanager.numberOfTaskSlots: @SLOTS@
# Flink's own start scripts would derive these. They match the JVM flags in flink.sh.
taskmanager.cpu.cores: 2
taskmanager.memory.process.size: 3264m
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
