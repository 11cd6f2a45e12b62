"""The public samples of exported logs, each against its own clean copy."""

import pytest

from ftbi.connectors.files import reader as folder_reader
from tests.support.logs import HEADER, ftbi, read_csv

OPTIONS = {
    "micros-mapped": "--column revenue_a1=ControlRevenueMicros "
    "--column revenue_a2=TestRevenueMicros",
    "no-header": f"--header {HEADER}",
    "unfilled-is-empty": "--algorithms a1,a2 --empty-revenue zero",
}
EXPECTED_MESSAGES = {
    "cpm-for-one-publisher": (0, "(games.example). One of them may be in CPM"),
    "currency-called-cur": (2, "JPY and USD"),
    "currency-in-folder": (2, "JPY and USD"),
    "event-sent-again-later": (0, "ids are repeated"),
    "hour-24": (1, "give --time-unit"),
    "publisher-as-float": (0, "1012 and 1012.0"),
}


@pytest.mark.parametrize("streamed", [False, True], ids=["replay", "stream"])
def test_each_export_gives_the_clean_table_or_the_expected_message(
    public_data, tmp_path, tmp_path_factory, capsys, monkeypatch, streamed
):
    monkeypatch.setattr(folder_reader, "_POLL_SECONDS", 0.02)
    samples = sorted(log.parent for log in public_data.glob("exports/*/log"))
    if not samples:
        pytest.skip("the public data sets have no exports")
    for sample in samples:
        options, (status, message) = (
            OPTIONS.get(sample.name, ""),
            EXPECTED_MESSAGES.get(sample.name, (0, None)),
        )
        log, out = sample / "log", tmp_path / sample.name
        command = "replay", log, "--out", out
        if streamed:
            command = (
                "stream",
                "--from",
                log,
                "--to",
                out,
                "--lateness",
                "0",
                "--stop-after-idle",
                "50ms",
            )
            status = (
                2 if sample.name == "hour-24" else status
            )  # With no usable row it cannot start.
        assert ftbi(*command, *options.split()) == status, sample.name
        printed = "".join(capsys.readouterr())
        assert message in printed if message else "Warning" not in printed, sample.name
        if not message:
            clean = tmp_path_factory.getbasetemp() / "clean exports" / sample.name
            assert clean.exists() or ftbi("replay", sample / "clean.csv", "--out", clean) == 0
            ours, theirs = (read_csv(folder / "lift.csv") for folder in (out, clean))
            assert [{name: row[name] for name in theirs[0]} for row in ours] == theirs, sample.name
