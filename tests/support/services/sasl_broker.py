"""A stand-in for a broker that wants an OAUTHBEARER login, on loopback. It has no topics."""

import struct
import threading
from socketserver import StreamRequestHandler, ThreadingTCPServer

METADATA, HANDSHAKE, API_VERSIONS, AUTHENTICATE = 3, 17, 18, 36
_VERSIONS = {METADATA: 0, HANDSHAKE: 1, API_VERSIONS: 0, AUTHENTICATE: 0}
_UNSUPPORTED_VERSION, _REFUSED = 35, 58


def _string(text):
    return struct.pack(">h", len(text)) + text


class _Connection(StreamRequestHandler):
    def handle(self):
        self.logged_in = False
        while len(size := self.rfile.read(4)) == 4:
            request = self.rfile.read(int.from_bytes(size))
            if (answer := self.answer(*struct.unpack(">hh", request[:4]), request)) is None:
                return
            self.wfile.write((len(answer) + 4).to_bytes(4) + request[4:8] + answer)

    def answer(self, api, version, request):
        if api == API_VERSIONS:
            ranges = b"".join(struct.pack(">hhh", key, 0, top) for key, top in _VERSIONS.items())
            return struct.pack(">hi", _UNSUPPORTED_VERSION * bool(version), len(_VERSIONS)) + ranges
        if api == HANDSHAKE:
            return struct.pack(">hi", 0, 1) + _string(b"OAUTHBEARER")
        if api == AUTHENTICATE:
            token = request.partition(b"auth=Bearer ")[2].partition(b"\x01")[0].decode()
            self.logged_in = self.server.accepts(token)
            error = b"" if self.logged_in else b"Access denied"
            return struct.pack(">h", _REFUSED * bool(error)) + _string(error) + bytes(4)
        if api == METADATA and self.logged_in:
            itself = _string(b"127.0.0.1") + struct.pack(">i", self.server.server_address[1])
            return struct.pack(">ii", 1, 1) + itself + bytes(4)
        return None


class SaslBroker(ThreadingTCPServer):
    daemon_threads = True

    def __init__(self, accepts):
        super().__init__(("127.0.0.1", 0), _Connection)
        self.accepts, self.address = accepts, f"kafka://127.0.0.1:{self.server_address[1]}/t"
        threading.Thread(target=self.serve_forever, args=[0.01], daemon=True).start()

    def handle_error(self, *_):
        """A client may hang up at any moment."""

    def server_close(self):
        self.shutdown()
        super().server_close()
