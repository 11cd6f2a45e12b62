"""`ftbi serve` in the background, and a client that sends a path exactly as it is given."""

import errno
import json
import os
import re
from contextlib import closing, contextmanager
from http.client import HTTPConnection
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import patch
from urllib.parse import quote

from ftbi.connectors.published_floors import PublishedFloors
from ftbi.formats.prebid.events import BROWSER
from ftbi.formats.published import Draw
from ftbi.prebid import allocation, changes, history, publisher, updater
from tests.support.streaming import running, until


def fetch(port, path, method="GET", **headers):
    with closing(HTTPConnection("127.0.0.1", port, timeout=120)) as connection:
        connection.request(
            method, path, headers={n.replace("_", "-"): v for n, v in headers.items()}
        )
        response = connection.getresponse()
        response.body = response.read()
        return response


def floors_path(publisher):
    return f"/floors/{quote(publisher, safe='')}.json"


def weights_in(floors):
    return {group["modelVersion"]: group["modelWeight"] for group in floors["modelGroups"]}


class Server:
    def __init__(self, process):
        self.process = process
        until(lambda: "Report: " in process.output(), process)
        self.public, self.admin = map(int, re.findall(r"http://127.0.0.1:(\d+)", process.output()))

    def floors(self, publisher="news.example"):
        response = fetch(self.public, floors_path(publisher))
        assert response.status == 200, response.body
        return json.loads(response.body)

    def weights(self, publisher="news.example"):
        return weights_in(self.floors(publisher))

    def wait_for(self, weights, publisher="news.example"):
        until(lambda: self.weights(publisher) == weights, self.process)
        return self.floors(publisher)

    def wait_for_health(self, status, text=""):
        def matches():
            response = fetch(self.admin, "/healthz")
            return response.status == status and text in response.body.decode()

        until(matches, self.process)


@contextmanager
def serving(*arguments, start=running):
    with start("serve", *arguments, "--listen", ":0", "--admin", ":0") as process:
        yield Server(process)


class FakeClock:
    """The time that publishing sees. Going back leaves the monotonic clock as it is."""

    def __init__(self, monkeypatch, now=1_800_000_000):
        self.now, self.elapsed = now, 0
        clock = SimpleNamespace(time=lambda: self.now, monotonic=lambda: self.elapsed)
        for module in (allocation, changes, history, publisher, updater):
            monkeypatch.setattr(module, "time", clock)

    def advance(self, seconds):
        self.now += seconds
        self.elapsed += max(seconds, 0)


@contextmanager
def full_disk(part_of_path=""):
    """The product's atomic writes fail. Other files can still be written."""

    def failing(path, *arguments, **named):
        if path.name.endswith(".tmp") and part_of_path in str(path):
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC), str(path))
        return opened(path, *arguments, **named)

    opened = Path.open
    with patch.object(Path, "open", failing):
        yield


def version_now(service, publisher="news.example"):
    """Returns the version that a request would get after the service's next round."""
    service.publisher.publish([publisher], may_wait=True)
    return service.publisher.lookup(publisher)


def weights_now(service, publisher="news.example"):
    return (version := version_now(service, publisher)) and version.weights


def recorded(published, timestamp, name="news.example"):
    """Returns the files that a new run with `--published` finds for an auction."""
    draw = Draw(BROWSER, name, "", None, timestamp)
    return PublishedFloors.of(str(published)).files_for([draw])[draw]
