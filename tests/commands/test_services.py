"""`serve` and `stream` as processes: signals, logs, and the limits of the machine."""

import json
import re
import resource
import signal
import socket
import sys
from contextlib import ExitStack, contextmanager
from importlib.metadata import version

import pytest

from tests.support.logs import rows_counted, save, write_csv
from tests.support.serving import Server, fetch
from tests.support.simulations.closed_loop import model
from tests.support.streaming import ask, background, finished, in_order, metric, running, until

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux has prlimit")
BUILD_INFO = f'ftbi_build_info{{version="{version("ftbi")}"}} 1.0'


@contextmanager
def full_disk(process):
    """None of its files can grow, not even the one that takes its log."""
    before = resource.prlimit(process.pid, resource.RLIMIT_FSIZE)
    resource.prlimit(process.pid, resource.RLIMIT_FSIZE, (0, before[1]))
    yield
    if process.poll() is None:
        resource.prlimit(process.pid, resource.RLIMIT_FSIZE, before)


def assert_stamped(process, level, text):
    lines = [line for line in process.output().splitlines() if "ftbi: " in line]
    assert all(re.match(r"\d{4}-\d\d-\d\dT[\d:]{8}Z [A-Z]+ ftbi: ", line) for line in lines)
    assert any(f" {level} " in line and text in line for line in lines)


def test_serve_through_a_flood_of_connections_a_full_disk_and_a_sighup(tmp_path):
    models, pin = save(tmp_path / "models.json", json.dumps(model())), tmp_path / "pin.json"
    code = (
        "import resource as r, ftbi.cli; r.setrlimit(r.RLIMIT_NOFILE, (256, 256)); ftbi.cli.main()"
    )
    options = "--models", models, "--pin", pin, "--listen", ":0", "--admin", ":0"
    with (
        background("-c", code, "serve", tmp_path / "live", *options) as process,
        ExitStack() as idle,
    ):
        server = Server(process)
        for port in (server.public, server.admin) * 300:
            idle.enter_context(socket.create_connection(("127.0.0.1", port)))
        with full_disk(process):
            process.send_signal(signal.SIGHUP)
            save(pin, '{"*": "a2"}')
            server.wait_for({"a2": 100})
            server.wait_for_health(503, "not yet recorded")
        server.wait_for_health(200)
        assert BUILD_INFO in fetch(server.admin, "/metrics").body.decode()
        save(pin, "{")
        until(lambda: "pin file" in process.output(), process)
        assert_stamped(process, "WARNING", "is not valid JSON")
        assert "Too many open files" not in process.output()


def test_a_stream_reloads_its_publishers_and_stops_on_a_full_disk(tmp_path):
    rows, listed = in_order(900), save(tmp_path / "sites.txt", "site-0")
    command = "stream", "--from", tmp_path / "in", "--to", tmp_path / "out", "--lateness", "5s"
    command += "--publishers", listed
    write_csv(tmp_path / "in/1.csv", rows[:300])
    first = sum(row["publisher"] == "site-0" for row in rows[:300])
    with running(*command, "--admin", ":0") as process:
        until(lambda: metric(process, "rows_read_total") == first, process)
        assert BUILD_INFO in ask(process, "/metrics")[1]
        for text, status in (("", 503), ("site-*", 200)):
            save(listed, text)
            process.send_signal(signal.SIGHUP)
            until(lambda status=status: ask(process, "/healthz")[0] == status, process)
        assert_stamped(process, "WARNING", "names no publisher")
        write_csv(tmp_path / "in/2.csv", rows[300:600])
        until(lambda: metric(process, "rows_read_total") == first + 300, process)
        until(lambda: '"since_snapshot":null' in (tmp_path / "out/bookmark.json").read_text())
        with full_disk(process):
            write_csv(tmp_path / "in/3.csv", rows[600:])
            until(lambda: "the sink is failing" in ask(process, "/healthz")[1], process)
            process.terminate()
            assert process.wait(120) == 2
    assert finished(*command)[0] == 0
    assert rows_counted(tmp_path / "out") == {
        "read": first + 600,
        "used": first + 600,
        "duplicate": 0,
        "rejected": 0,
    }
