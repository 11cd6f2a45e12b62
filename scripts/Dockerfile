# A Beam worker with ftbi installed, for Dataflow. Untested: see docs/cluster.md.
# From the repository's root: docker build -f scripts/Dockerfile -t IMAGE .
# The image's Python and Beam must be the versions that submit the job.
FROM apache/beam_python3.11_sdk:2.78.0
COPY . /tmp/ftbi
RUN pip install --no-cache-dir "/tmp/ftbi[gcp]" "apache-beam==2.78.0" && rm -rf /tmp/ftbi
