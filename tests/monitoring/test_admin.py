"""The admin server, as a stream runs it. tests/prebid/test_serve.py has `ftbi serve`'s routes."""

import gzip
import logging
import re
import socket
import subprocess
import sys

import pytest

from ftbi.monitoring.health import HEALTH, SOURCE
from ftbi.monitoring.stream import admin_server
from ftbi.schemas.errors import InputError
from tests.support.logs import auctions, write_csv
from tests.support.serving import fetch


@pytest.fixture
def port(caplog):
    caplog.set_level(logging.INFO, "ftbi")
    HEALTH.reset()
    with admin_server("127.0.0.1", 0):
        yield int(re.search(r"/healthz are on http://127.0.0.1:(\d+)", caplog.text)[1])
    HEALTH.reset()


def get(port, path, method="GET"):
    return (response := fetch(port, path, method)).status, response.body.decode()


def test_healthz_and_its_metric_follow_the_stream(port):
    # HAProxy's health check sends OPTIONS by default.
    assert get(port, "/healthz") == get(port, "/healthz", "OPTIONS") == (200, "ok\n")
    assert "\nftbi_healthy 1.0\n" in get(port, "/metrics")[1]
    HEALTH.report_failure(SOURCE, "no broker")
    assert get(port, "/healthz") == (503, "the source is failing: no broker\n")
    assert "\nftbi_healthy 0.0\n" in get(port, "/metrics")[1]
    assert get(port, "/") == (404, "there are /metrics and /healthz\n")


def test_metrics_come_in_the_format_that_prometheus_asks_for(port):
    HEALTH.record_poll(7, 0, False)
    accept = "application/openmetrics-text;version=1.0.0"
    response = fetch(port, "/metrics", Accept=accept, Accept_Encoding="gzip")
    assert response.headers["Content-Type"].startswith("application/openmetrics-text")
    text = gzip.decompress(response.body).decode()
    assert "\nftbi_rows_read_total 7.0\n" in text and "\nftbi_watermark_lag_seconds " in text


def test_a_port_in_use_is_refused_and_ours_is_released():
    with socket.create_server(("127.0.0.1", 0)) as occupied:
        address = occupied.getsockname()
        with pytest.raises(InputError, match=r"--admin 127.0.0.1:\d+: .* in use"):
            admin_server(*address).__enter__()
    for _ in range(2):
        with admin_server(*address):
            assert get(address[1], "/metrics")[0] == 200


def test_a_stream_without_admin_does_not_import_aiohttp(tmp_path):
    write_csv(tmp_path / "in/log.csv", auctions(20))
    code = "import sys; from ftbi.cli import main; print(main(), 'aiohttp' in sys.modules)"
    arguments = "stream", "--from", tmp_path / "in", "--to", tmp_path / "out"
    command = sys.executable, "-c", code, *arguments, "--stop-after-idle=1s"
    assert subprocess.check_output(command, text=True).splitlines()[-1] == "0 False"
