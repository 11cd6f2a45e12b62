"""report.html in a real Chromium."""

import json
import shutil

import numpy as np
import pytest

from ftbi.connectors.results.folder import Run
from ftbi.engine.shares import next_day
from ftbi.reports.page import data as page_data
from tests.support.logs import auctions, ftbi, read_csv, replay
from tests.support.pages import numbers, opened, series, table
from tests.support.streaming import STORED

HOSTILE = '</script><img src=x onerror="console.error(1)">{b}$data'
LIFTS = ("incumbent", "even", "best", "ftl", "anh")


def assert_same_numbers(cells, line):
    """Of a row with all its columns. Only a publisher's has advice, and every interval."""
    revenue, gain, lead, verdict, *advice, count, selected = cells[1:-4]
    assert (numbers(count), selected) == ([int(line["auctions"])], line["selected"])
    earned, baseline = float(line["revenue_ftbi"]), float(line["revenue_a1"])
    assert numbers(revenue) + numbers(gain) == pytest.approx(
        [earned, earned - baseline], abs=0.00501
    )
    assert verdict.lstrip("▲▼\u00a0") == line["verdict"]
    assert advice == ([line["advice"]] if "advice" in line else [])
    for name, cell in zip(LIFTS, [lead, *cells[-4:]], strict=True):
        ends = ("", "_anytime_low", "_anytime_high") if advice or name == "incumbent" else ("",)
        written = [line[f"lift_vs_{name}{end}"] for end in ends]
        assert numbers(cell) == pytest.approx([100 * float(n) for n in written if n], abs=0.00501)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    names = [HOSTILE, *[HOSTILE] * 9, *(f"site-{i}" for i in range(14))]
    return replay(
        tmp_path_factory.mktemp("run"), auctions(9000, publishers=names, step=20, algorithms=3)
    )


def test_the_numbers_are_those_of_the_tables(browser, run):
    publishers, days = (
        {line["publisher"]: line for line in read_csv(run / "publishers.csv")},
        read_csv(run / "lift.csv"),
    )
    with opened(browser, run) as page:
        assert "9,000" in page.inner_text("#facts") and "delay: 0 s" in page.inner_text(
            "#assumptions"
        )
        page.check("#all-columns")
        page.click("#detail summary")
        for index, cells in enumerate(table(page, "publishers")):
            assert_same_numbers(cells, publishers[cells[0]])
            page.locator("#publishers td button").nth(index).click()
            assert page.inner_text("#detail-name") == cells[0]
            mine = [line for line in reversed(days) if line["publisher"] == cells[0]]
            for shown, line in zip(table(page, "days"), mine, strict=True):
                assert shown[0] == line["day"]
                assert_same_numbers(shown, line)


def test_sorting_filtering_and_paging(browser, run):
    lines = read_csv(run / "publishers.csv")
    by_lift = [
        line["publisher"] for line in sorted(lines, key=lambda line: -float(line["lift_vs_anh"]))
    ]
    with opened(browser, run) as page:

        def names():
            return [cells[0] for cells in table(page, "publishers")]

        page.check("#all-columns")
        page.click("#publishers th:has-text('ANH') button")
        assert names() == by_lift[:12]
        page.click("#next")
        assert names() == by_lift[12:]
        page.click("#publishers th:has-text('ANH') button")
        assert names() == by_lift[::-1][:12]
        page.fill("#filter", "SITE-1")
        assert sorted(names()) == ["site-1", "site-10", "site-11", "site-12", "site-13"]
        page.fill("#filter", "")
        page.select_option("#verdict", "better")
        assert names() and set(names()) == {
            line["publisher"] for line in lines if line["verdict"] == "better"
        }
        page.fill("#filter", "nobody")
        assert page.inner_text("#shown") == "No publisher matches."


def test_the_figures_show_the_days_and_say_why(browser, run):
    mine = [line for line in read_csv(run / "lift.csv") if line["publisher"] == HOSTILE]
    with opened(browser, run) as page:
        page.click("#earlier")
        assert mine[-2]["day"] in page.inner_text("#curve-caption")
        ends = page.evaluate(
            "charts.curve.getOption().series.filter(s => s.type == 'line')"
            ".map(s => s.data.at(-1)[1])"
        )
        assert ends == [
            float(mine[-2][f"revenue_{name}"]) - float(mine[-2]["revenue_a1"])
            for name in ("a2", "a3")
        ]
        page.click("#spread summary")
        page.wait_for_selector("#box-ftl svg")
        box = page.evaluate("charts['box-ftl'].getOption().series[0].data[0]")
        lifts = [float(line["lift_vs_ftl"]) for line in mine]
        assert box == pytest.approx(np.quantile(lifts, [0.1, 0.25, 0.5, 0.75, 0.9]), abs=1e-6)
        for chart, point, printed in (
            (
                "curve",
                "{seriesIndex: 4}, charts.curve.getOption().series[4].data[3]",
                "ahead of FTBI's own choices",
            ),
            ("box-ftl", f"{{seriesIndex: 0}}, [{box[2]}, 0]", HOSTILE),
        ):
            x, y = page.evaluate(f"charts['{chart}'].convertToPixel({point})")
            page.hover(f"#{chart}", position={"x": x, "y": y})
            assert printed in page.locator(f"#{chart} .tip").text_content()


def test_a_phone_and_a_printed_page_lose_nothing_off_the_side(browser, run):
    with opened(browser, run, width=360) as page:
        assert page.evaluate("document.documentElement.scrollWidth") == 360
        page.set_viewport_size({"width": 720, "height": 1000})
        page.emulate_media(media="print")
        assert page.evaluate("document.documentElement.scrollWidth") == 720


def test_a_split_leads_with_what_it_earned_and_a_forecast_shows_its_next_day(browser, tmp_path):
    log, out = tmp_path / "log.parquet", tmp_path / "out"
    assert ftbi("simulate", "--split", "--out", log, "--days", 2, "--auctions", 30_000) == 0
    command = "replay", log, "--out", out, "--algorithms", "a1,a2", "--policy"
    assert ftbi(*command, "ftbi") == 0
    summary, days = json.loads((out / "run.json").read_text()), read_csv(out / "lift.csv")
    with opened(browser, out, width=360) as page:
        assert page.inner_text("#answer").startswith(f"The split earned {summary['earned']:,.2f}.")
        assert page.inner_text("#advice").lower() == summary["advice"]
        assert "--policy forecast" in page.text_content("#notes")
        assert not page.is_visible("#detail-forecast")
        lift = summary["algorithms"]["a2"]["lift_vs_incumbent"]
        shown = [100 * lift[end] for end in ("value", "anytime_low", "anytime_high")]
        assert numbers(table(page, "algorithms")[1][4]) == pytest.approx(shown, abs=0.00501)
        assert page.evaluate("byId('algorithms').offsetWidth") < 360
        for step, periods in (("day", 2), ("hour", 48), ("clock", 24)):
            page.select_option("#time-step", step)
            revenue = series(page, "time")[0]
            assert len(revenue) == periods and sum(revenue) == pytest.approx(summary["earned"])
        page.select_option("#detail-time-step", "day")
        mine = [line for line in days if line["publisher"] == page.inner_text("#detail-name")]
        assert series(page, "detail-time")[2] == pytest.approx(
            [float(line["earned_vs_incumbent"]) for line in mine]
        )
    assert ftbi(*command, "forecast") == 0
    with opened(browser, out) as page:
        assert "--policy forecast" not in page.text_content("#notes")
        page.click("#publishers td button:text('simulated-3')")
        expected = next_day(Run(out).selections()["simulated-3"], Run(out).settings)
        _, leads, _, shares = series(page, "forecast")
        assert leads == pytest.approx(expected.leads[:, 1], abs=1e-6)
        assert shares == pytest.approx(expected.shares[:, 1], abs=1e-6)


def test_a_format_one_folder(browser, tmp_path):
    assert ftbi("report", STORED / "v1/output", "--out", tmp_path) == 0
    with opened(browser, tmp_path) as page:
        assert "Those days lack the hours" in page.inner_text("#warnings")
        assert series(page, "time")[0] == [326.875]


def test_one_auction_and_none(browser, tmp_path):
    with opened(browser, replay(tmp_path, auctions(1))) as page:
        assert page.inner_text("#sure") == "Too little data"
    assert (
        ftbi(
            "replay",
            tmp_path / "log.csv",
            "--out",
            tmp_path / "none",
            "--column",
            "timestamp=publisher",
            "--column",
            "publisher=timestamp",
        )
        == 1
    )
    with opened(browser, tmp_path / "none") as page:
        assert "no auctions" in page.inner_text("#answer") and "is not a time" in page.inner_text(
            "#reasons"
        )


def test_sixty_four_algorithms(browser, tmp_path):
    with opened(browser, replay(tmp_path, auctions(900, algorithms=64))) as page:
        assert "7 most chosen challengers" in page.inner_text("#curve-caption")


def test_a_full_page_says_what_it_left_out_and_can_be_told_to_keep_it(
    browser, run, tmp_path, monkeypatch
):
    copy = shutil.copytree(run, tmp_path / "copy")
    monkeypatch.setattr(page_data, "_MAX_DAYS", 6)
    for options, kept in (([], False), (["--publisher", "site-3"], True)):
        assert ftbi("report", copy, *options) == 0
        with opened(browser, copy) as page:
            page.fill("#filter", "site-3")
            page.click("#publishers td button")
            assert page.is_visible("#curve") == kept
            assert ("--publisher" in page.inner_text("#detail-summary")) != kept


@pytest.mark.parametrize(
    ("log", "publishers", "days"),
    [("ipinyou-week.csv", "2,453", 7), ("beijing-pairs.csv", "1", 1789)],
)
def test_thousands_of_publishers_and_five_years(
    browser, public_data, tmp_path, log, publishers, days
):
    assert (
        ftbi(
            "replay",
            public_data / log,
            "--out",
            tmp_path,
            "--timezone",
            "Asia/Shanghai" if days == 7 else "UTC",
        )
        == 0
    )
    assert (tmp_path / "report.html").stat().st_size < 15e6
    with opened(browser, tmp_path) as page:
        assert f"of {publishers} publisher" in page.inner_text("#shown")
        assert page.locator("#day option").count() == days
