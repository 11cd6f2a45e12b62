"""`--config FILE.toml`."""

from datetime import date, timedelta

import pytest

from ftbi.cli import _parse
from ftbi.commands import COMMANDS
from tests.support.logs import auctions, ftbi, save, summary, write_csv

SHARED = """
results = "live"
models = "models.json"
holdout = 0.1
delay = "5m"
max-rejected = "2%"
algorithms = ["a2", "a1"]
alias = ["ml=ml@*", "x=x@*"]
rate = { EUR = 1.08 }
currency = "USD"

[stream]
from = "-logs"
delay = "1m"
admin = ":9100"
beam-options = ["--runner=PortableRunner", "--parallelism=2"]

[report]
since = 2026-01-05
each-publisher = true
"""


def parsed(tmp_path, command, *words, text=SHARED):
    return _parse([command, "--config", str(save(tmp_path / "ftbi.toml", text)), *words])


def test_each_command_takes_the_keys_that_it_has(tmp_path):
    stream, serve, report = (parsed(tmp_path, name) for name in ("stream", "serve", "report"))
    assert (stream.sink, serve.results, report.results) == ("live", "live", ["live"])
    assert (stream.source, stream.delay, stream.max_rejected) == ("-logs", timedelta(0, 60), 0.02)
    assert (stream.algorithms, stream.rate) == (("a2", "a1"), [("EUR", 1.08)])
    assert stream.alias == [("ml", "ml@*"), ("x", "x@*")]
    assert (stream.admin[1], serve.admin[1], serve.holdout) == (9100, 8081, 0.1)
    assert stream.beam_flags == ["--runner=PortableRunner", "--parallelism=2"]
    assert (report.since, report.each_publisher) == (date(2026, 1, 5), True)
    assert parsed(tmp_path, "sweep", "log", "--out=x").delay == [timedelta(minutes=5)]


def test_the_command_line_overrides_both_levels_and_replaces_a_list(tmp_path):
    typed = "--delay", "2m", "--to=other", "--alias", "y=y@*", "--parallelism=4"
    stream = parsed(tmp_path, "stream", *typed)
    assert (stream.delay, stream.sink) == (timedelta(minutes=2), "other")
    assert stream.alias == [("y", "y@*")]
    assert stream.beam_flags == ["--parallelism=4", "--runner=PortableRunner"]
    assert parsed(tmp_path, "serve", "other").results == "other"
    assert parsed(tmp_path, "report", "a", "b", "--out", "x").results == ["a", "b"]
    assert parsed(tmp_path, "stream", text=f'to = "own"\n{SHARED}').sink == "own"


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_saved_on_windows(tmp_path, encoding):
    text = SHARED.replace("\n", "\r\n").encode(encoding)
    assert parsed(tmp_path, "serve", text=text).results == "live"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('max_rejected = "1%"', "unknown key max_rejected; did you mean max-rejected?"),
        ('[serv]\nlisten = ":1"', "unknown key serv; did you mean serve?"),
        ('[serve]\nlsten = ":1"', "[serve]: unknown key lsten; did you mean listen?"),
        ('[serve]\npolicy = "auto"', "[serve]: unknown key policy"),
        ('config = "other.toml"', "unknown key config"),
        ('serve = "yes"', "must be a table"),
        ("delay = 5m", "is not valid TOML"),
        ("delay = 300", "delay: '300' is not a duration"),
        ('policy = "best"', "policy: invalid choice"),
        ('timezone = ["UTC", "CET"]', "timezone: it takes one value"),
        ("currency = true", "currency: it needs text"),
        ('encoding = "a\\u0000"', "null character"),
        ('beam-options = ["--runner", "Direct"]', "a whole option"),
        (b"\xff\x00", "is not text in UTF-8"),
    ],
)
def test_a_mistake_is_refused_by_name(tmp_path, capsys, text, message):
    assert ftbi("replay", "log", "--out", "x", "--config", save(tmp_path / "a.toml", text)) == 2
    assert "a.toml" in (error := capsys.readouterr().err) and message in error


def test_a_stream_leaves_the_shared_floors_options_to_serve(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    write_csv(tmp_path / "in/log.csv", auctions(20))
    text = 'results = "live"\npin = "pin.json"\nmodels = "models.json"\nreset = "never"\n'
    text += '[stream]\nfrom = "in"\nstop-after-idle = "1ms"\n'
    assert ftbi("stream", "--config", save(tmp_path / "a.toml", text)) == 0
    assert summary(tmp_path / "live")["settings"]["reset"] == "never"
    assert ftbi("stream", "--config", save(tmp_path / "a.toml", f'{text}keep = "1d"')) == 2
    assert "--keep goes with --models" in capsys.readouterr().err


@pytest.mark.parametrize("command", COMMANDS)
def test_each_command_has_a_version(command, capsys):
    with pytest.raises(SystemExit) as stopped:
        _parse([command, "--version"])
    assert stopped.value.code == 0 and capsys.readouterr().out.startswith("ftbi 0.")
