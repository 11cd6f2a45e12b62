"""report.html in a real Chromium."""

import re
import shutil
from contextlib import contextmanager

import numpy as np
import pytest
from playwright.sync_api import sync_playwright
from support import auctions, ftbi, read_csv, replay, require

from ftbi.reports import page as page_module

HOSTILE = '</script><img src=x onerror="console.error(1)">{b}$data'
LIFTS = ("incumbent", "even", "best", "ftl", "anh")


@pytest.fixture(scope="module")
def browser():
    program = next(
        filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None
    )
    require(program, "Chromium is not on PATH")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program)


@contextmanager
def opened(browser, folder, width=1280):
    page, errors, requests = browser.new_page(viewport={"width": width, "height": 900}), [], []
    page.on("console", lambda message: errors.append(message.text))
    page.on("pageerror", errors.append)
    page.on("request", lambda request: requests.append(request.url))
    page.goto((folder / "report.html").as_uri())
    yield page
    page.close()
    assert (errors, requests) == ([], [(folder / "report.html").as_uri()])


def table(page, name):
    return page.eval_on_selector_all(
        f"#{name} tbody tr", "rows => rows.map(r => [...r.cells].map(c => c.innerText))"
    )


def numbers(cell):
    return [float(n) for n in re.findall(r"-?[\d.]+", cell.replace(",", "").replace("−", "-"))]


def assert_same_numbers(cells, line):
    _, count, selected, revenue, verdict, *lifts = cells
    assert (numbers(count), selected) == ([int(line["auctions"])], line["selected"])
    assert numbers(revenue) == pytest.approx([float(line["revenue_ftbi"])], abs=0.00501)
    assert verdict.lstrip("▲▼\u00a0") == line["verdict"]
    for name, cell in zip(LIFTS, lifts, strict=True):
        written = [line[f"lift_vs_{name}{end}"] for end in ("", "_low", "_high")]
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
        for index, cells in enumerate(table(page, "publishers")):
            assert_same_numbers(cells, publishers[cells[0]])
            page.locator("#publishers td button").nth(index).click()
            assert page.inner_text("#detail-name") == f"{cells[0]}, day by day"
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
        box = page.evaluate("charts['box-ftl'].getOption().series[0].data[0]")
        lifts = [float(line["lift_vs_ftl"]) for line in mine]
        assert box == pytest.approx(np.quantile(lifts, [0.1, 0.25, 0.5, 0.75, 0.9]), abs=1e-6)
        for chart, point, said in (
            (
                "curve",
                "{seriesIndex: 4}, charts.curve.getOption().series[4].data[3]",
                "more than what was served",
            ),
            ("box-ftl", f"{{seriesIndex: 0}}, [{box[2]}, 0]", HOSTILE),
        ):
            x, y = page.evaluate(f"charts['{chart}'].convertToPixel({point})")
            page.hover(f"#{chart}", position={"x": x, "y": y})
            assert said in page.locator(f"#{chart} .tip").text_content()


def test_a_phone_and_a_printed_page_lose_nothing_off_the_side(browser, run):
    with opened(browser, run, width=360) as page:
        assert page.evaluate("document.documentElement.scrollWidth") == 360
        page.set_viewport_size({"width": 720, "height": 1000})
        page.emulate_media(media="print")
        assert page.evaluate("document.documentElement.scrollWidth") == 720


def test_one_auction_and_none(browser, tmp_path):
    with opened(browser, replay(tmp_path, auctions(1))) as page:
        assert "too little data" in page.inner_text("#overall")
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
        assert "7 most served challengers" in page.inner_text("#curve-caption")


def test_a_full_page_says_what_it_left_out_and_can_be_told_to_keep_it(
    browser, run, tmp_path, monkeypatch
):
    copy = shutil.copytree(run, tmp_path / "copy")
    monkeypatch.setattr(page_module, "_MOST_DAYS", 6)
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
