# Flink 1.20's conf/config.yaml for `ftbi stream`: the same file on every host. See docs/cluster.md.

# Addresses and folders. Change these.
jobmanager.rpc.address: jobmanager.example
jobmanager.bind-host: 0.0.0.0
taskmanager.bind-host: 0.0.0.0
# The REST API has no login, so only the JobManager's own host reaches it.
# Its default port, 8081, is also that of `ftbi serve`.
rest.port: 8091
rest.address: 127.0.0.1
rest.bind-address: 127.0.0.1
# Every host must see these two.
execution.checkpointing.dir: file:///mnt/ftbi/checkpoints
execution.checkpointing.savepoint-dir: file:///mnt/ftbi/savepoints
# RocksDB's working files: a local disk that nothing cleans while Flink runs.
io.tmp.dirs: /var/lib/flink

# Sizes. Python workers are outside Flink's budget: leave 450 MB for each, three for each slot.
# A host with these sizes needs 3 GB + 2.7 GB.
jobmanager.memory.process.size: 1600m
taskmanager.memory.process.size: 3g
taskmanager.numberOfTaskSlots: 2

# Flink's serializers reach into the JDK, which Java 17 allows only with these.
env.java.opts.all: --add-opens=java.base/java.lang=ALL-UNNAMED --add-opens=java.base/java.lang.reflect=ALL-UNNAMED --add-opens=java.base/java.net=ALL-UNNAMED --add-opens=java.base/java.io=ALL-UNNAMED --add-opens=java.base/java.nio=ALL-UNNAMED --add-opens=java.base/java.text=ALL-UNNAMED --add-opens=java.base/java.time=ALL-UNNAMED --add-opens=java.base/java.util=ALL-UNNAMED --add-opens=java.base/java.util.concurrent=ALL-UNNAMED --add-opens=java.base/java.util.concurrent.atomic=ALL-UNNAMED --add-opens=java.base/java.util.concurrent.locks=ALL-UNNAMED --add-opens=java.base/sun.nio.ch=ALL-UNNAMED --add-exports=java.base/sun.net.util=ALL-UNNAMED --add-exports=java.rmi/sun.rmi.registry=ALL-UNNAMED

# State is on disk, and a checkpoint uploads only RocksDB's new files.
state.backend.type: rocksdb
execution.checkpointing.incremental: true
# The interval is the job's --checkpointing_interval, which Beam needs to see itself.
# Checkpoints outlive a job that fails or is cancelled, so another can start from them.
execution.checkpointing.externalized-checkpoint-retention: RETAIN_ON_CANCELLATION
execution.checkpointing.num-retained: 3

# restart-strategy.type is left out on purpose. Flink then restarts a job that has checkpoints
# without limit, after 1 s at first and 1 min at most, and ends a replay at its first error.
# Any value here would apply to both.

# A dead TaskManager refuses heartbeats and is dropped in seconds. A silent one gets 30 s.
heartbeat.interval: 1 s
heartbeat.rpc-failure-threshold: 2
heartbeat.timeout: 30 s
# A TaskManager exits if it finds no JobManager for this long. The default is 5 min.
taskmanager.registration.timeout: 7 d
# Spread a job over the hosts.
taskmanager.load-balance.mode: SLOTS

web.submit.enable: false
metrics.fetcher.update-interval: 1 s

# With one JobManager, its loss ends the job: submit it again from the newest retained checkpoint.
# With ZooKeeper, a standby takes over. These lines are untested.
# high-availability.type: zookeeper
# high-availability.zookeeper.quorum: zk1.example:2181,zk2.example:2181,zk3.example:2181
# high-availability.storageDir: file:///mnt/ftbi/ha
# high-availability.cluster-id: ftbi
