"""The page's address, its downloads, its print and its refresh, in a real Chromium."""

import io
import json
import re

import pytest
from pypdf import PdfReader

from ftbi.prebid.pins import PinFile
from tests.support.logs import START, ftbi, publisher_rows, read_csv, replay, save, write_csv
from tests.support.pages import (
    assert_follows_results,
    download,
    downloaded_rows,
    numbers,
    opened,
    series,
    table,
)
from tests.support.serving import serving
from tests.support.simulations.closed_loop import model
from tests.support.streaming import hurried

PREFIX = "a-network-of-regional-news-sites.example/the-same-long-path/"
ODD = ["=1+1", "*", "__proto__", 'a&b=c #"%, é']
EVEN = (0.5, 0.5)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    rows = publisher_rows("largest", 1, [0.3, 2], count=9000)
    for n, name in enumerate([*ODD, *(f"{PREFIX}{n}" for n in range(12))]):
        rows += publisher_rows(name, 1, 0.5 if n == 2 else 1.6, count=4000 if n < 6 else 90 + n)
    return replay(tmp_path_factory.mktemp("run"), rows, "--currency", "EUR")


@pytest.fixture(scope="module")
def split(tmp_path_factory):
    """In CPM. One publisher loses on the split and would gain by switching; one is mis-drawn."""
    rows = publisher_rows("swaps", 1, [0.1, 1.5], count=30_000, shares=EVEN)
    rows += publisher_rows("tilted", 1, 1, shares=EVEN, drawn=(0.7, 0.3))
    rows = [{"cpm": row.pop("revenue"), "currency": "USD"} | row for row in rows]
    options = "--algorithms=a1,a2", "--column=revenue=cpm", "--policy=forecast"
    return replay(tmp_path_factory.mktemp("split"), rows, *options)


def state(page):
    controls = ("filter", "verdict", "action", "time-step", "detail-time-step", "day")
    return (
        [page.input_value(f"#{name}") for name in controls],
        page.is_checked("#all-columns"),
        table(page, "publishers"),
        table(page, "actions"),
        page.inner_text("#detail-name"),
        [series(page, chart) for chart in ("time", "detail-time", "curve")],
    )


def test_a_link_back_forward_and_a_reload_all_show_the_view_that_the_address_had(browser, run):
    with opened(browser, run) as page:
        steps = [
            lambda: page.click("#publishers th:has-text('Gain') button"),
            lambda: page.click("#next"),
            lambda: page.click("#actions-next"),
            lambda: page.select_option("#action", "serve"),
            lambda: page.check("#all-columns"),
            lambda: page.type("#filter", "a&b"),
            lambda: page.press("#filter", "Enter"),
            lambda: page.select_option("#verdict", "worse"),
            lambda: page.select_option("#time-step", "clock"),
            lambda: page.select_option("#detail-time-step", "day"),
            lambda: page.click("#earlier"),
        ]
        seen = [(page.url, state(page))]
        for step in steps:
            step()
            seen.append((page.url, state(page)))
            assert seen[-1][1] != seen[-2][1]
        assert page.inner_text("#detail-name") == ODD[3]
        page.reload()
        assert state(page) == seen[-1][1]
        for move, views in ((page.go_back, seen[-2::-1]), (page.go_forward, seen[1:])):
            for view in views:
                move()
                assert (page.url, state(page)) == view
    for address, shown in (seen[2], seen[-1]):
        with opened(browser, run, fragment=f"#{address.partition('#')[2]}") as page:
            assert state(page) == shown
            assert (page.evaluate("scrollY") > 0) == (shown[4] != "largest")


def test_a_link_to_a_publisher_that_is_gone_shows_no_other(browser, run):
    nonsense = "#publisher=%3Cb%3Egone&sort=x&page=99&step=y&day=z&actions=-1"
    with opened(browser, run, fragment=nonsense) as page:
        assert page.inner_text("#detail").split("\n")[0] == "<b>gone"
        assert "no publisher of that name" in page.inner_text("#detail")
        assert not page.is_visible("#curve") and page.inner_text("#shown").startswith("13 to 17")


def test_the_downloads_have_the_pages_columns_and_all_its_rows(browser, run):
    stored = {row["publisher"]: row for row in read_csv(run / "publishers.csv")}
    with opened(browser, run) as page:
        page.check("#all-columns")
        rows = downloaded_rows(page, "publishers")
        headings = page.locator("#publishers th").all_inner_texts()
        assert [name for name in rows[0] if name in headings] == headings
        assert {row["Publisher"] for row in rows} == {*stored} and "'=1+1" in stored
        for row in rows:
            ours = stored[row["Publisher"]]
            for title, name in (
                ("Gain (EUR)", "gain"),
                ("Always a1 (EUR)", "baseline"),
                ("Lift vs FTL", "lift_vs_ftl"),
                ("Lift vs always a1, interval to", "lift_vs_incumbent_anytime_high"),
            ):
                assert float(row[title] or 0) == pytest.approx(float(ours[name] or 0), rel=1e-5)
            assert (row["Verdict"], row["Advice"]) == (ours["verdict"], ours["advice"])
        assert [
            (row["Publisher"], row["What to do"], float(row["Worth a day (EUR)"]))
            for row in downloaded_rows(page, "actions")
        ] == [
            (row["publisher"], row["advice"], float(row["worth_per_day"]))
            for row in read_csv(run / "actions.csv")
        ]
        page.evaluate("document.querySelectorAll('details').forEach(d => d.open = true)")
        page.wait_for_selector("#box-ftl svg")
        for button in page.locator("[data-download]:visible:not(#pins)").all():
            assert downloaded_rows(page, button.get_attribute("data-download"))


def test_the_pin_file_pins_those_who_should_stop_and_nobody_else(browser, run):
    with opened(browser, run) as page:
        pins = PinFile(str(download(page, "pins")), ["a1", "a2"]).pinned
    stopped = [row for row in read_csv(run / "actions.csv") if row["advice"].startswith("serve")]
    expected = {row["publisher"].removeprefix("'"): row["algorithm"] for row in stopped}
    assert expected.pop("*") and expected["__proto__"] == "a1"  # A pin of * is of everyone.
    assert pins == expected and len(pins) == 5


def test_the_first_screen_has_the_days_the_money_and_the_missions_figures(browser, split, tmp_path):
    assert ftbi("report", split, "--only", "swaps", "--out", tmp_path) == 0
    (row,) = read_csv(tmp_path / "publishers.csv")
    gain, baseline = float(row["gain"]) / 1000, float(row["baseline"]) / 1000
    with opened(browser, tmp_path) as page:
        text = page.inner_text("header")
        assert (
            "2026-01-14 to 2026-01-16, 3 days of traffic (UTC), in USD" in text
            and "1,000" not in text
        )
        assert (
            page.evaluate("document.querySelector('header').getBoundingClientRect().bottom") < 900
        )
        assert numbers(page.inner_text("#money")) == pytest.approx([gain], abs=0.00501)
        assert numbers(page.inner_text("#money-note"))[:3] == pytest.approx(
            [gain / 3, 100 * gain / baseline, baseline], abs=0.00501
        )
        assert page.inner_text("#selected") == row["selected"]
        for name, rival in (("ftl", "Follow-The-Leader"), ("anh", "AdaNormalHedge")):
            lift = 100 * float(row[f"lift_vs_{name}"])
            assert numbers(page.inner_text(f"#{name}"))[0] == pytest.approx(lift, abs=0.00501)
            assert rival in page.inner_text(f"#{name}-note")
        (figures,) = downloaded_rows(page, "summary")
        assert float(figures["Gain a day (USD)"]) == pytest.approx(gain / 3)
        assert figures["Verdict on the split"] == row["earned_verdict"] != row["verdict"]
        worth = float(read_csv(tmp_path / "actions.csv")[0]["worth_per_day"])
        assert numbers(table(page, "actions")[0][2]) == pytest.approx([worth], abs=0.00501)
        assert sum(series(page, "time")[0]) == pytest.approx(gain + baseline)
        last = read_csv(tmp_path / "lift.csv")[-1]
        lead = (float(last["revenue_a2"]) - float(last["revenue_a1"])) / 1000
        assert series(page, "curve")[2][-1][1] == pytest.approx(lead)

        # The split was fixed, so there is no switching to keep, and no switch was served.
        assert (row["advice"], page.inner_text("#sure")) == (
            "keep switching",
            "▼\u00a0A clear loss",
        )
        assert "keep switching" not in page.inner_text("body").lower()
        assert "would have switched" in page.inner_text("#curve-caption")


def test_options_are_only_in_the_notes_for_whoever_runs_the_test(browser, tmp_path):
    rows = [row | {"timestamp": START} for row in publisher_rows("p", 1, 1, shares=EVEN)]
    rows[0]["revenue"] = ""
    out = replay(tmp_path, rows, "--algorithms=a1,a2")
    assert ftbi("report", out, "--each-publisher") == 0
    for path, plain, options in (
        (out, "header", {"--delay", "--empty-revenue", "--policy"}),
        (out / "publishers/p.html", "body", set()),
    ):
        with opened(browser, path) as page:
            assert "Timestamps are coarse" in page.inner_text("#warnings")
            assert not re.search(r"--\w|split_unit|ftbi \w", page.inner_text(plain))
            assert {*re.findall(r"--[\w-]+", page.text_content("#notes"))} == options


def test_a_withheld_publisher_gets_no_chart_of_its_estimates(browser, split):
    with opened(browser, split) as page:
        page.click("#spread summary")
        page.wait_for_selector("#box-ftl svg")
        assert page.evaluate("charts['box-ftl'].getOption().yAxis[0].data") == ["swaps"]
        for name, drawn in (("tilted", False), ("swaps", True)):
            page.click(f"#publishers td button:text('{name}')")
            assert page.is_visible("#curve") == page.is_visible("#forecast") == drawn
            for step in ("day", "hour"):
                page.select_option("#detail-time-step", step)
                assert ("Lift" in page.text_content("#detail-time svg")) == drawn


def test_a_small_publisher_gets_one_instruction(browser, run):
    with opened(browser, run, fragment=f"#publisher={PREFIX}11") as page:
        text = page.inner_text("#detail")
        assert "together, the verdict is" in text and "Wait " in text
        assert "and stop" not in text and "eep switching" not in text


def test_the_choice_chart_has_a_unit_a_legend_and_tooltips(browser, run):
    with opened(browser, run) as page:
        assert "in EUR" in page.text_content("#curve svg")
        legend = page.locator("#curve-legend bdi").all_inner_texts()
        assert legend == ["a2 − a1", "a1 chosen", "a2 chosen", "a switch"]
        page.hover("#curve", position={"x": 1070, "y": 100})
        page.hover("#curve", position={"x": 1068, "y": 100})
        lead = series(page, "curve")[2][-1][1]
        assert f"a2 − a1 so far: +{lead:,.2f}\u00a0EUR" in page.text_content("#curve .tip")
        names = page.evaluate("laneNames(['floor-model-2026-a', 'floor-model-2026-b', 'low'])")
        assert names == ["…l-2026-a", "…l-2026-b", "low"]


def test_on_a_phone_names_are_whole_the_gain_sorts_and_headings_stay_in_place(browser, run):
    def lefts(cells):
        return page.eval_on_selector_all(
            cells, "all => all.map(c => c.getBoundingClientRect().left)"
        )

    with opened(browser, run, width=360, fragment="#name=network") as page:
        cut = "all => all.filter(c => c.scrollWidth > c.clientWidth).length"
        assert page.eval_on_selector_all("#publishers td:first-child, td button", cut) == 0
        heading = page.locator("#publishers th:has-text('Gain') button")
        assert heading.bounding_box()["x"] + heading.bounding_box()["width"] < 360
        heading.click()
        gains = [numbers(cells[2])[0] for cells in table(page, "publishers")]
        assert gains == sorted(gains, reverse=True) and len(gains) == 12
        page.check("#all-columns")
        page.eval_on_selector("#publishers", "table => table.parentElement.scrollLeft = 200")
        assert lefts("#publishers th") == lefts("#publishers tbody tr:first-child td")
        assert lefts("#publishers th")[1] < 0 and page.evaluate("document.body.scrollWidth") == 360


def printed(page):
    """Each sheet's lines of text, and the sizes of all the fonts on paper."""
    sheets, sizes = [], set()

    def visit(text, matrix, text_matrix, _, size):
        if text.strip():
            sizes.add(round(abs(size * matrix[0] * text_matrix[0]), 1))

    for sheet in PdfReader(io.BytesIO(page.pdf(prefer_css_page_size=True))).pages:
        assert (sheet.mediabox.width, sheet.mediabox.height) == pytest.approx((595, 842), abs=1)
        sheets.append(sheet.extract_text(visitor_text=visit).splitlines())
    return sheets, sizes


@pytest.mark.parametrize("width", [1280, 360])
@pytest.mark.parametrize("fragment", ["", "#columns=all"])
def test_the_print_is_the_same_after_pointing_and_strands_no_heading(
    browser, split, width, fragment
):
    with opened(browser, split, width, fragment) as page:
        sheets, sizes = printed(page)
        assert max(sizes) == 13.2  # 1.6 rem of 11 px, so nothing made the print shrink.
        for chart in ("time", "forecast", "curve"):
            page.hover(f"#{chart}", position={"x": 0.8 * width - 10, "y": 60})
            page.hover(f"#{chart}", position={"x": 0.8 * width, "y": 60})
            page.wait_for_selector(f"#{chart} .tip")
        assert printed(page) == (sheets, sizes)
        headings = {*page.locator("main :is(h2, h3, summary)").all_text_contents()}
        assert {"Action list", "How to read this"} <= headings & {x for s in sheets for x in s}
        assert not headings & {sheet[-1] for sheet in sheets}
        assert not any("days as a table" in x or "Download" in x for s in sheets for x in s)


def test_a_mail_preview_with_no_scripts_has_the_answer(browser, run):
    page = browser.new_page(java_script_enabled=False)
    page.goto((run / "report.html").as_uri())
    advice = json.loads((run / "run.json").read_text())["advice_sentence"]
    assert advice in page.inner_text("header")
    page.close()


def test_the_live_page_follows_a_folder(browser, tmp_path):
    def send(rows):
        write_csv(tmp_path / "next.csv", rows).rename(tmp_path / f"in/{len(rows)}.csv")

    (tmp_path / "in").mkdir()
    models, results = save(tmp_path / "models.json", json.dumps(model())), tmp_path / "live"
    with (
        hurried("stream", "--from", tmp_path / "in", "--to", results, "--lateness=0") as stream,
        serving(results, "--models", models, start=hurried) as server,
    ):
        assert_follows_results(browser, server, stream, send)
