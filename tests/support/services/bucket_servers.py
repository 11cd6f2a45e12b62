"""moto and a Cloud Storage emulator, on loopback, behind a proxy that pages and can fail."""

import json
import logging
import os
import re
import socket
import threading
import uuid
from collections import defaultdict
from contextlib import closing, contextmanager
from datetime import UTC, datetime
from http.client import HTTPConnection
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs, quote, urlsplit

import pytest

from ftbi.connectors.storage import _connect

PAGE = 7
NO_LOOK_UPS = {
    "AWS_EC2_METADATA_DISABLED": "true",
    "NO_GCE_CHECK": "true",
    "AWS_ACCESS_KEY_ID": "test",
    "AWS_SECRET_ACCESS_KEY": "test",
    "AWS_DEFAULT_REGION": "us-east-1",
    "AWS_CONFIG_FILE": os.devnull,
    "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
    "NO_PROXY": "127.0.0.1",
    "no_proxy": "127.0.0.1",
}


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


class _Proxy(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"  # Or boto3 waits a second for each "100 Continue".

    def log_message(self, *_):
        pass

    def forward(self, *request):
        with closing(HTTPConnection("127.0.0.1", self.server.behind)) as connection:
            connection.request(*request)
            return (response := connection.getresponse()), response.read()

    def refuse(self, fault):
        """With a status, or with a status and S3's error code."""
        if isinstance(fault, int):
            return self.send_error(fault)
        self.send_response_only(fault[0])
        self.send_header("Connection", "close")
        self.end_headers()
        self.wfile.write(f"<Error><Code>{fault[1]}</Code></Error>".encode())

    def fails_precondition(self, url, body):
        """The Cloud Storage emulator ignores ifGenerationMatch."""
        if self.command != "POST" or not (wanted := parse_qs(url.query).get("ifGenerationMatch")):
            return False
        name = quote(json.loads(re.search(rb"{.*}", body)[0])["name"], safe="")
        response, data = self.forward("GET", f"{url.path.removeprefix('/upload')}/{name}")
        return wanted != [json.loads(data)["generation"] if response.status == 200 else "0"]

    def answer(self):
        body, store = self.rfile.read(int(self.headers.get("Content-Length", 0))), self.server
        self.close_connection = True
        del self.headers["Expect"]
        fault = next(store.faults[self.command, self.path], None)
        if fault not in (None, "lose the response"):
            return None if fault == "hang up" else self.refuse(fault)
        url = urlsplit(self.path)
        path = self.path + f"&max-keys={PAGE}" * ("list-type" in url.query)
        with store.one_at_a_time:  # Neither stand-in makes a conditional write atomic.
            if self.fails_precondition(url, body):
                return self.refuse(412)
            response, data = self.forward(self.command, path, body, dict(self.headers))
        if fault:
            return None
        headers = response.headers
        if self.command == "GET" and url.path.endswith("/o") and response.status == 200:
            # The emulator gives all at once, where the real service gives pages.
            listing = json.loads(data)
            first = int(parse_qs(url.query).get("pageToken", [0])[0])
            more = len(listing["items"]) > first + PAGE
            listing["items"] = listing["items"][first : first + PAGE]
            data = json.dumps(listing | {"nextPageToken": str(first + PAGE)} if more else listing)
            data = data.encode()
            del headers["Content-Length"]
        self.send_response_only(response.status)
        del headers["Connection"]
        self.send_header("Connection", "close")
        for name, value in headers.items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(data)

    do_GET = do_PUT = do_POST = do_HEAD = do_PATCH = do_DELETE = answer


class Store(ThreadingHTTPServer):
    request_queue_size = 128

    def __init__(self, scheme, behind):
        super().__init__(("127.0.0.1", 0), _Proxy)
        self.scheme, self.behind, self.one_at_a_time = scheme, behind, threading.Lock()
        self.fail_with()
        threading.Thread(target=self.serve_forever, args=[0.01], daemon=True).start()

    def fail_with(self, *faults):
        """What the next requests meet: a refusal, "hang up", "lose the response", or None.

        Each address has its own turn through them, so that threads cannot take each other's.
        """
        self.faults = defaultdict(lambda: iter(faults))

    @property
    def client(self):
        return _connect(self.scheme)._backend._client

    def new_bucket(self):
        name = f"b-{uuid.uuid4().hex}"
        if self.scheme == "s3":
            self.client.create_bucket(Bucket=name)
        else:
            self.client.create_bucket(name, project="test")
        return f"{self.scheme}://{name}"

    def change_storage_class(self, path):
        """As a lifecycle rule does in Cloud Storage. To the emulator, any metadata will do."""
        bucket, _, key = path.partition("://")[2].partition("/")
        (blob := self.client.bucket(bucket).blob(key)).metadata = {"class": "NEARLINE"}
        blob.patch()
        return blob.updated.timestamp()

    def content_type(self, path):
        bucket, _, key = path.partition("://")[2].partition("/")
        if self.scheme == "s3":
            return self.client.head_object(Bucket=bucket, Key=key)["ContentType"]
        return self.client.bucket(bucket).get_blob(key).content_type


def _move_updated_with_metadata(patch):
    """As Cloud Storage does, and its emulator does not."""
    from gcp_storage_emulator.handlers import objects

    def dated(*arguments, change=objects._patch_object):
        return change(*arguments) | {"updated": f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%S.%fZ}"}

    patch.setattr(objects, "_patch_object", dated)


@contextmanager
def running_store(scheme):
    port = free_port()
    with pytest.MonkeyPatch.context() as patch, Store(scheme, port) as store:
        for name in [name for name in os.environ if name.startswith(("AWS_", "GOOGLE_"))]:
            patch.delenv(name)
        address = f"http://127.0.0.1:{store.server_port}"
        endpoints = dict.fromkeys(("AWS_ENDPOINT_URL", "STORAGE_EMULATOR_HOST"), address)
        for name, value in (NO_LOOK_UPS | endpoints).items():
            patch.setenv(name, value)
        logging.getLogger("werkzeug").setLevel(logging.ERROR)
        if scheme == "s3":
            from moto.server import ThreadedMotoServer

            server = ThreadedMotoServer("127.0.0.1", port, verbose=False)
        else:
            from gcp_storage_emulator.server import create_server

            _move_updated_with_metadata(patch)
            server = create_server("127.0.0.1", port, in_memory=True)
        server.start()
        _connect.cache_clear()
        try:
            yield store
        finally:
            store.shutdown()
            server.stop()
            _connect.cache_clear()
