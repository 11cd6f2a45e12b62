"""moto and a Cloud Storage emulator, on loopback, behind a proxy that pages and can fail."""

import json
import logging
import os
import socket
import threading
import uuid
from collections import defaultdict
from contextlib import closing, contextmanager
from http.client import HTTPConnection
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs, urlsplit

import pytest

from ftbi.connectors.storage import _connect

PAGE = 7
_NO_LOOK_UPS = {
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

    def answer(self):
        body, store = self.rfile.read(int(self.headers.get("Content-Length", 0))), self.server
        self.close_connection = True
        del self.headers["Expect"]
        if fault := next(store.faults[self.command, self.path], None):
            return None if fault == "hang up" else self.send_error(fault)
        url = urlsplit(self.path)
        path = self.path + f"&max-keys={PAGE}" * ("list-type" in url.query)
        with closing(HTTPConnection("127.0.0.1", store.behind)) as connection:
            connection.request(self.command, path, body, dict(self.headers))
            response = connection.getresponse()
            headers, data = response.headers, response.read()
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

    do_GET = do_PUT = do_POST = do_HEAD = do_DELETE = answer


class Store(ThreadingHTTPServer):
    def __init__(self, scheme, behind):
        super().__init__(("127.0.0.1", 0), _Proxy)
        self.scheme, self.behind = scheme, behind
        self.fail_with()
        threading.Thread(target=self.serve_forever, daemon=True).start()

    def fail_with(self, *faults):
        """What the next requests meet: a status, "hang up", or None to let one by.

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

    def content_type(self, path):
        bucket, _, key = path.partition("://")[2].partition("/")
        if self.scheme == "s3":
            return self.client.head_object(Bucket=bucket, Key=key)["ContentType"]
        return self.client.bucket(bucket).get_blob(key).content_type


@contextmanager
def running_store(scheme):
    port = free_port()
    with pytest.MonkeyPatch.context() as patch, Store(scheme, port) as store:
        for name in [name for name in os.environ if name.startswith(("AWS_", "GOOGLE_"))]:
            patch.delenv(name)
        address = f"http://127.0.0.1:{store.server_port}"
        endpoints = dict.fromkeys(("AWS_ENDPOINT_URL", "STORAGE_EMULATOR_HOST"), address)
        for name, value in (_NO_LOOK_UPS | endpoints).items():
            patch.setenv(name, value)
        logging.getLogger("werkzeug").setLevel(logging.ERROR)
        if scheme == "s3":
            from moto.server import ThreadedMotoServer

            server = ThreadedMotoServer("127.0.0.1", port, verbose=False)
        else:
            from gcp_storage_emulator.server import create_server

            server = create_server("127.0.0.1", port, in_memory=True)
        server.start()
        _connect.cache_clear()
        try:
            yield store
        finally:
            store.shutdown()
            server.stop()
            _connect.cache_clear()
