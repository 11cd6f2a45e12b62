"""`ftbi serve` in the background, and a client that sends a path exactly as it is given."""

import json
import re
from contextlib import closing, contextmanager
from http.client import HTTPConnection
from urllib.parse import quote

from streaming import running, until


def fetch(port, path, method="GET", **headers):
    with closing(HTTPConnection("127.0.0.1", port, timeout=120)) as connection:
        connection.request(
            method, path, headers={n.replace("_", "-"): v for n, v in headers.items()}
        )
        response = connection.getresponse()
        response.body = response.read()
        return response


class Server:
    def __init__(self, process):
        self.process = process
        until(lambda: "Report: " in process.said(), process)
        self.public, self.admin = map(int, re.findall(r"http://127.0.0.1:(\d+)", process.said()))

    def floors(self, publisher="news.example"):
        response = fetch(self.public, f"/floors/{quote(publisher, safe='')}.json")
        assert response.status == 200, response.body
        return json.loads(response.body)

    def weights(self, publisher="news.example"):
        return {g["modelVersion"]: g["modelWeight"] for g in self.floors(publisher)["modelGroups"]}

    def wait_for(self, weights, publisher="news.example"):
        until(lambda: self.weights(publisher) == weights, self.process)
        return self.floors(publisher)

    def wait_for_health(self, status, words=""):
        def is_so():
            response = fetch(self.admin, "/healthz")
            return response.status == status and words in response.body.decode()

        until(is_so, self.process)


@contextmanager
def serving(*arguments):
    with running("serve", *arguments, "--listen", ":0", "--admin", ":0") as process:
        yield Server(process)


def weights_now(live, publisher="news.example"):
    for owner in live.current(publisher)[1]:
        live.renew(owner)
    return (edition := live.current(publisher)[0]) and edition.weights
