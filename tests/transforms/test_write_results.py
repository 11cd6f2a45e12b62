"""WriteResults leaves a folder that the commands read."""

import apache_beam as beam
import pytest
from apache_beam.testing import test_stream

from ftbi import InputError, SelectAlgorithm, Settings, WriteResults
from ftbi.connectors.results.folder import Run
from ftbi.transforms import write_results
from tests.support.keyed import as_split
from tests.support.logs import auctions, ftbi, read_csv, replay, rows_counted, save, summary
from tests.support.nights import TABLES, by_day, night, report
from tests.support.pipelines import stamped, writing

ROWS = auctions(400)


def in_time(rows):
    stream = test_stream.TestStream()
    for start in range(0, len(rows), 100):
        stream.add_elements(stamped(rows[start : start + 100]))
        stream.advance_watermark_to(rows[start]["timestamp"].timestamp())
    return stream.advance_watermark_to_infinity()


@pytest.mark.parametrize("as_rows", [False, True])
@pytest.mark.parametrize("source", [beam.Create, in_time])
@pytest.mark.parametrize("split", [False, True])
def test_its_report_is_the_replays(tmp_path, source, as_rows, split):
    rows, out = as_split(ROWS) if split else ROWS, tmp_path / "out"
    settings = Settings(policy="forecast" if split else "ftbi", split=split)
    writing(source([*rows[:2], {**rows[0], "publisher": ""}, *rows[2:]]), out, settings, as_rows)
    replayed = replay(tmp_path, rows, "--algorithms=a1,a2", f"--policy={settings.policy}")
    assert ftbi("report", out) == 0
    for name in TABLES:
        assert (out / name).read_text() == (replayed / name).read_text()
    assert rows_counted(out) == {"read": 401, "used": 400, "duplicate": 0, "rejected": 1}
    assert Run(out).selections().keys() == Run(replayed).selections().keys()
    assert ftbi("explain", out, "--publisher=NA", "--at=2026-01-14T01:00") == 0


def test_a_second_run_replaces_the_first_and_a_failed_one_does_not(tmp_path):
    writing(beam.Create(ROWS), out := tmp_path / "out")
    writing(beam.Create(ROWS[:50]), out)
    mixed = [row | {"currency": ("USD", "JPY")[i % 2]} for i, row in enumerate(ROWS)]
    with pytest.raises(Exception, match="in JPY and USD"):
        writing(beam.Create(mixed), out)
    assert ftbi("report", out) == 0 and rows_counted(out)["read"] == 50


def test_its_days_combine_with_those_of_replays(tmp_path, capsys):
    one, two = by_day(ROWS)
    writing(beam.Create(one), first := tmp_path / "first")
    combined = report(tmp_path, first, night(tmp_path, "second", two))
    assert read_csv(combined / "lift.csv") == read_csv(replay(tmp_path, ROWS) / "lift.csv")
    night(tmp_path, "third", two, learned=first, status=2)
    assert "by WriteResults" in capsys.readouterr().err


def test_it_keeps_the_unit_that_the_input_names(tmp_path):
    rows = [
        {f"{name}_cpm" if "revenue" in name else name: value for name, value in row.items()}
        | {"currency": "EUR"}
        for row in ROWS
    ]
    writing(beam.Create(rows), out := tmp_path / "out", Settings(algorithms=("a1_cpm", "a2_cpm")))
    ours, theirs = summary(report(tmp_path, out)), summary(replay(tmp_path, rows))
    assert ours == theirs and (ours["currency"], ours["cpm"]) == ("EUR", True)


@pytest.mark.parametrize("source", [beam.Create, in_time])
def test_its_report_says_what_a_cap_removed_only_if_that_was_counted(tmp_path, capsys, source):
    writing(source(ROWS), tmp_path, Settings(cap=0.5))
    assert ftbi("report", tmp_path) == 0 and "capped at 0.5" in (text := capsys.readouterr().out)
    assert ("That removed" in text) == (source is beam.Create) and "from 0 rows" not in text


def test_an_empty_input_leaves_an_empty_report(tmp_path):
    writing(beam.Create([]), tmp_path)
    assert ftbi("report", tmp_path) == 0 and rows_counted(tmp_path)["read"] == 0


@pytest.mark.parametrize("fails_in", ["replace", "discard_staging"])
def test_a_runner_may_repeat_the_last_step(tmp_path, monkeypatch, fails_in):
    publish, owner = (
        write_results._publish,
        {"replace": type(tmp_path), "discard_staging": write_results.ReplayFolder}[fails_in],
    )
    original, calls = getattr(owner, fails_in), []

    def flaky(*arguments):
        original(*arguments)
        if fails_in != "replace" or ".ftbi-staging" in str(arguments[0]):
            calls.append(arguments)
            if len(calls) == 1:
                raise OSError("the worker was lost")

    def retried(*arguments):
        with monkeypatch.context() as patched, pytest.raises(OSError, match="was lost"):
            patched.setattr(owner, fails_in, flaky)
            publish(*arguments)
        return publish(*arguments)

    monkeypatch.setattr(write_results, "_publish", retried)
    writing(beam.Create(ROWS), tmp_path)
    assert ftbi("report", tmp_path) == 0 and rows_counted(tmp_path)["used"] == 400


@pytest.mark.parametrize("source", [beam.Create, in_time])
def test_it_refuses_a_folder_with_someone_elses_files(tmp_path, source):
    mine = save(tmp_path / "lift.csv", "mine")
    with pytest.raises(Exception, match="was not written by ftbi"):
        writing(source(ROWS), tmp_path)
    assert [*tmp_path.iterdir()] == [mine] and mine.read_text() == "mine"


@pytest.mark.parametrize(
    "other",
    [Settings(policy="auto"), Settings(reset="never"), Settings(algorithms=("a2", "a1"))],
)
def test_other_settings_than_the_learners_are_refused(tmp_path, other):
    results = beam.Pipeline("FnApiRunner") | beam.Create(ROWS) | SelectAlgorithm()
    with pytest.raises(InputError, match="needs the same Settings as SelectAlgorithm"):
        results["lift"] |= beam.Filter(bool)
        results | WriteResults(tmp_path, other)
    with pytest.raises(InputError, match="takes SelectAlgorithm's results"):
        results["lift"] | "Lift alone" >> WriteResults(tmp_path, Settings())
