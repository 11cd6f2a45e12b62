"""A mock of Confluent's Schema Registry, on loopback."""

import json
import threading
from collections import Counter
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from ftbi.schemas.records import schema_json
from tests.support.logs import avro_message


def framed(row, number=7):
    return b"\0" + number.to_bytes(4) + avro_message(row)[10:]


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        server, path = self.server, self.path.partition("?")[0]
        server.requests[path] += 1
        status, body = 404, {"error_code": 40403, "message": "Schema not found"}
        if server.failure:
            status, body = server.failure, "a proxy's page"
        elif path in server.soft_deleted and "deleted=true" not in self.path.lower():
            body = {"error_code": 40402, "message": "Version not found"}
        elif path in server.answers:
            status, body = 200, server.answers[path]
        self.send_response(status)
        self.end_headers()
        self.wfile.write(json.dumps(body).encode())

    def log_message(self, *_):
        pass


class MockRegistry(ThreadingHTTPServer):
    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.url, self.requests, self.failure = (
            f"http://127.0.0.1:{self.server_port}",
            Counter(),
            None,
        )
        self.answers = {"/schemas/ids/7": {"schema": json.dumps(schema_json("auction"))}}
        self.soft_deleted = set()
        threading.Thread(target=self.serve_forever, args=[0.01], daemon=True).start()

    def server_close(self):
        self.shutdown()
        super().server_close()
