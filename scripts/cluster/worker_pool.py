"""A pool of Python workers for Beam's EXTERNAL environment, with no container.

Beam's own `worker_pool_main` listens on every interface. Without the boot program of Beam's
container it also drops the pipeline's options, the workers' logs and `--extra_package`.
This one listens on loopback and passes all three on.
"""

import os
import socket
import subprocess
import sys
import tempfile
import threading
import time
import traceback
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import grpc
from apache_beam.portability import common_urns
from apache_beam.portability.api import beam_artifact_api_pb2 as artifact_api
from apache_beam.portability.api import beam_artifact_api_pb2_grpc as artifact_rpc
from apache_beam.portability.api import beam_fn_api_pb2 as fn_api
from apache_beam.portability.api import beam_fn_api_pb2_grpc as fn_rpc
from apache_beam.portability.api import beam_provision_api_pb2 as provision_api
from apache_beam.portability.api import beam_provision_api_pb2_grpc as provision_rpc
from apache_beam.portability.api import beam_runner_api_pb2 as runner_api
from google.protobuf import json_format, text_format


def connect(url: str) -> grpc.Channel:
    options = [("grpc.max_receive_message_length", -1), ("grpc.enable_http_proxy", 0)]
    return grpc.insecure_channel(url, options)


def provision(request: Any, staged: Path) -> Any:
    """Download the job's staged files and return its settings."""
    caller = [("worker_id", request.worker_id)]
    with connect(request.provision_endpoint.url) as channel:
        ask = provision_rpc.ProvisionServiceStub(channel).GetProvisionInfo
        info = ask(provision_api.GetProvisionInfoRequest(), metadata=caller).info
    with connect(request.artifact_endpoint.url) as channel:
        get = artifact_rpc.ArtifactRetrievalServiceStub(channel).GetArtifact
        for artifact in info.dependencies:
            if artifact.role_urn != common_urns.artifact_roles.STAGING_TO.urn:
                continue
            role = runner_api.ArtifactStagingToRolePayload.FromString(artifact.role_payload)
            with (staged / Path(role.staged_name).name).open("wb") as file:
                for chunk in get(
                    artifact_api.GetArtifactRequest(artifact=artifact), metadata=caller
                ):
                    file.write(chunk.data)
    return info


def launch(request: Any, home: Path) -> subprocess.Popen[bytes]:
    staged, site = home / "staged", home / "site"
    staged.mkdir()
    info = provision(request, staged)
    if wheels := sorted(staged.glob("*.whl")):
        # Dependencies come from the pool's own Python, so starting a worker needs no network.
        install = ["install", "--quiet", "--no-deps", "--no-index", "--disable-pip-version-check"]
        subprocess.run(
            [sys.executable, "-m", "pip", *install, "--target", site, *wheels], check=True
        )
        print(f"worker {request.worker_id}: installed", *(w.name for w in wheels), flush=True)
    (home / "options.json").write_text(json_format.MessageToJson(info.pipeline_options))
    environment = os.environ | {
        "WORKER_ID": request.worker_id,
        "PIPELINE_OPTIONS_FILE": str(home / "options.json"),
        "SEMI_PERSISTENT_DIRECTORY": str(home),
        "RUNNER_CAPABILITIES": " ".join(info.runner_capabilities),
        "CONTROL_API_SERVICE_DESCRIPTOR": text_format.MessageToString(request.control_endpoint),
        "LOGGING_API_SERVICE_DESCRIPTOR": text_format.MessageToString(request.logging_endpoint),
        "PYTHONPATH": os.pathsep.join(filter(None, [str(site), os.environ.get("PYTHONPATH")])),
    }
    command = [sys.executable, "-u", "-m", "apache_beam.runners.worker.sdk_worker_main"]
    return subprocess.Popen(command, env=environment, cwd=home)


class Pool(fn_rpc.BeamFnExternalWorkerPoolServicer):
    def __init__(self, folder: str) -> None:
        self.folder = folder

    def StartWorker(self, request: Any, context: Any) -> Any:
        home = tempfile.TemporaryDirectory(prefix="worker-", dir=self.folder)
        try:
            worker = launch(request, Path(home.name))
        except Exception:
            home.cleanup()
            return fn_api.StartWorkerResponse(error=traceback.format_exc())
        threading.Thread(target=watch, args=(worker, request, home), daemon=True).start()
        return fn_api.StartWorkerResponse()

    def StopWorker(self, request: Any, context: Any) -> Any:
        # Every TaskManager numbers its workers from one, so the id could name another's worker.
        # The runner closes its control port next, and watch() ends the right one.
        return fn_api.StopWorkerResponse()


def watch(worker: subprocess.Popen[bytes], request: Any, home: Any) -> None:
    """End a worker once its runner has gone: a busy one would go on reading and writing."""
    host, _, port = request.control_endpoint.url.rpartition(":")
    while worker.poll() is None:
        try:
            socket.create_connection((host, int(port))).close()
        except ConnectionError:
            worker.kill()
        time.sleep(1)
    home.cleanup()


def main(port: str, folder: str) -> None:
    server = grpc.server(ThreadPoolExecutor(8), options=[("grpc.so_reuseport", 0)])
    fn_rpc.add_BeamFnExternalWorkerPoolServicer_to_server(Pool(folder), server)
    server.add_insecure_port(f"127.0.0.1:{port}")
    server.start()
    server.wait_for_termination()


if __name__ == "__main__":
    main(*sys.argv[1:])
