"""A bucket in memory, which counts its requests and lets a test act before each one."""

from bisect import bisect_left
from contextlib import contextmanager
from unittest.mock import patch

from ftbi.connectors import storage
from ftbi.connectors.storage.object_store import Failure, FileInfo, ObjectStore

PAGE = 1000


class Refused(Exception):
    pass


class MemoryBucket:
    path = "s3://memory"

    def __init__(self):
        self.objects, self.requests = {}, []
        self.modified = {}
        """By key. Without an entry, an object's time is 0."""
        self.before_request = lambda method, key: None

    @contextmanager
    def mounted(self):
        store = ObjectStore(self)
        with patch.object(storage, "_connect", lambda _: store):
            yield self

    def history_requests(self):
        return [(method, key) for method, key in self.requests if "history" in key]

    def _request(self, method, key):
        self.requests.append((method, key))
        self.before_request(method, key)

    def page(self, bucket, prefix, recursive, token):
        self._request("LIST", prefix)
        found = {}
        for key, data in [*self.objects.items()]:
            if key.startswith(prefix):
                name, slash, _ = key[len(prefix) :].partition("/")
                found[key if recursive else prefix + name + slash] = len(data)
        keys = sorted(found)
        keys = keys[bisect_left(keys, token or "") :]
        page = {key: FileInfo(found[key], self.modified.get(key, 0)) for key in keys[:PAGE]}
        return page, next(iter(keys[PAGE:]), None)

    def describe(self, bucket, key):
        self._request("HEAD", key)
        if key not in self.objects:
            raise Refused(404)
        return len(self.objects[key]), None

    def get(self, bucket, key, span, version):
        self._request("GET", key)
        if key not in self.objects:
            raise Refused(404)
        return self.objects[key][span.start : span.stop] if span else self.objects[key]

    def get_revision(self, bucket, key):
        return storage.Revision(self.get(bucket, key, None, None))

    def put(self, bucket, key, stream, size, kind):
        self._request("PUT", key)
        self.objects[key] = stream.read()

    def put_if(self, bucket, key, data, base):
        self._request("PUT", key)
        if self.objects.get(key) != (base and base.data):
            raise Refused(412)
        self.objects[key] = data
        return storage.Revision(data)

    def delete(self, bucket, key):
        self._request("DELETE", key)
        self.objects.pop(key, None)

    def reload_credentials(self):
        pass

    def failure(self, error):
        return Failure(error.args[0], "refused") if isinstance(error, Refused) else None
