"""Each file of deploy/, checked by its own tool. test_prebid_loop.py runs the loop on them."""

import json
import re
import ssl
import subprocess
from contextlib import closing
from http.client import HTTPSConnection

import pytest

from tests.support.logs import ftbi, replay, save
from tests.support.segments import site
from tests.support.services.nginx import DEPLOY, Deployment, program
from tests.support.serving import fetch
from tests.support.simulations.closed_loop import model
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


def test_the_manuals_static_server_falls_back_to_the_publishers_file(deployment, tmp_path):
    rows = site({"USA": (1, 3), "GBR": (1, 3), "BRA tv": (1, 0.5)}, count=400, days=1)
    results, out = replay(tmp_path, rows, "--segment=country"), tmp_path / "lib/ftbi/floors"
    models = save(tmp_path / "m/models.json", json.dumps(model()))
    assert ftbi("floors", results, "--models", models, "--out", out) == 0
    whole, own = ((out / f"news.example{name}.json").read_bytes() for name in ("", "/BRA tv"))
    assert whole != own

    manual = (DEPLOY.parent / "docs/segments.md").read_text("utf-8")
    location = re.search(r"```nginx\n(.*?)```", manual, re.DOTALL)[1]
    port = deployment.ports[443]
    with deployment.nginx(deployment.install("site.conf", f"server {{ listen 443; {location} }}")):
        for name, expected in (("", whole), ("/BRA%20tv", own), ("/FRA", whole), ("/", whole)):
            response = fetch(port, f"/floors/news.example{name}.json")
            assert (response.status, response.body) == (200, expected)
            assert response.headers["Access-Control-Allow-Origin"] == "*"
        assert fetch(port, "/floors/other.example/USA.json").status == 404
