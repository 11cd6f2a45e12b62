"""The public samples of exported logs, each against its own clean copy."""

import pytest
from support import HEADER, ftbi, read_csv

from ftbi.connectors import folder_feed

OPTIONS = {
    "micros-mapped": "--column revenue_a1=ControlRevenueMicros "
    "--column revenue_a2=TestRevenueMicros",
    "no-header": f"--header {HEADER}",
    "unfilled-is-empty": "--algorithms a1,a2 --empty-revenue zero",
}
SAID = {
    "cpm-for-one-publisher": (0, "(games.example). One of them may be in CPM"),
    "currency-called-cur": (2, "JPY and USD"),
    "currency-in-folder": (2, "JPY and USD"),
    "event-sent-again-later": (0, "ids are repeated"),
    "hour-24": (1, "give --time-unit"),
    "publisher-as-float": (0, "1012 and 1012.0"),
}


@pytest.mark.parametrize("streamed", [False, True], ids=["replay", "stream"])
def test_each_gives_its_table_or_says_what_is_wrong(
    public_data, tmp_path, tmp_path_factory, capsys, monkeypatch, streamed
):
    monkeypatch.setattr(folder_feed, "_LOOK_EVERY", 0.02)
    samples = sorted(log.parent for log in public_data.glob("exports/*/log"))
    if not samples:
        pytest.skip("the public data sets have no exports")
    for sample in samples:
        options, (status, words) = OPTIONS.get(sample.name, ""), SAID.get(sample.name, (0, None))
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
        said = "".join(capsys.readouterr())
        assert words in said if words else "Warning" not in said, sample.name
        if not words:
            clean = tmp_path_factory.getbasetemp() / "clean exports" / sample.name
            assert clean.exists() or ftbi("replay", sample / "clean.csv", "--out", clean) == 0
            ours, theirs = (read_csv(folder / "lift.csv") for folder in (out, clean))
            assert [{name: row[name] for name in theirs[0]} for row in ours] == theirs, sample.name
