"""Each file of deploy/, checked by its own tool. test_prebid_loop.py runs the loop on them."""

import json
import re
import ssl
import subprocess
from contextlib import closing
from http.client import HTTPSConnection

import pytest

from tests.support.logs import save
from tests.support.services.nginx import DEPLOY, Deployment, program
from tests.support.streaming import until


def output_of(name, *arguments):
    done = subprocess.run([program(name), *arguments], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout + done.stderr


@pytest.fixture
def deployment(tmp_path):
    return Deployment(tmp_path)


def test_the_systemd_units(deployment):
    save(deployment.root / "opt/ftbi/bin/ftbi", "#!/bin/sh\n").chmod(0o755)
    units = [deployment.install(f"systemd/{path.name}") for path in DEPLOY.glob("systemd/ftbi-*")]
    # An unknown key is only a warning, which names its file.
    assert len(units) == 4 and "ftbi-" not in output_of("systemd-analyze", "verify", *units)


def test_the_compose_file():
    assert "/etc/ftbi/ftbi.toml" in output_of(
        "docker-compose", "-f", DEPLOY / "compose.yaml", "config"
    )


def test_the_alerts():
    output_of("promtool", "check", "config", DEPLOY / "prometheus/prometheus.yml")
    output_of("promtool", "test", "rules", DEPLOY / "prometheus/alerts_test.yml")
    alerts = re.findall(r"alert: (\w+)", (DEPLOY / "prometheus/alerts.yml").read_text())
    for other in (DEPLOY / "prometheus/alerts_test.yml", DEPLOY.parent / "docs/operations.md"):
        assert {*re.findall(r"Ftbi\w+", other.read_text())} == {*alerts}


def test_the_nginx_configuration(deployment):
    subprocess.run([*deployment.nginx_command(), "-t"], check=True)


def test_the_collector_logs_only_whole_events_and_the_admin_routes_are_hidden(deployment):
    def status(method, path, body=None, **headers):
        address, context = ("127.0.0.1", deployment.ports[443]), ssl._create_unverified_context()
        with closing(HTTPSConnection(*address, context=context)) as connection:
            connection.request(method, path, body, headers)
            return connection.getresponse().status

    bodies = ['["é\\n"\n]', f'"{"x" * 900_000}"']
    with deployment.nginx():
        assert [status("GET", path) for path in ("/", "/metrics", "/prebid")] == [404, 404, 204]
        assert status("POST", "/prebid", **{"Content-Length": "2000000"}) == 413
        assert [status("POST", "/prebid", body.encode()) for body in bodies] == [204, 204]
        until(lambda: deployment.log.read_bytes().count(b"\n") >= 2)
    assert [json.loads(line)["body"] for line in deployment.log.read_bytes().splitlines()] == bodies
