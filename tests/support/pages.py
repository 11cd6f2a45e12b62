"""Reading a report's page in a real browser."""

import csv
import re
from contextlib import closing, contextmanager
from datetime import timedelta

from playwright.sync_api import expect

from tests.support.logs import START
from tests.support.serving import fetch
from tests.support.streaming import until


def launch(chromium, program):
    """Without the address bar's hidden pop-ups, which double the processor time of each page."""
    # Only the last --disable-features counts, so ours must repeat Playwright's.
    with closing(chromium.launch(executable_path=program)) as plain:
        command = plain.new_browser_cdp_session().send("SystemInfo.getInfo")["commandLine"]
    theirs = re.findall(r"--disable-features=(\S+)", command)[-1:]
    features = ",".join([*theirs, "WebUIOmniboxPopup", "WebUIOmniboxAimPopup"])
    return chromium.launch(executable_path=program, args=[f"--disable-features={features}"])


@contextmanager
def opened(browser, path, width=1280, fragment=""):
    """`path` is a page, or a folder with one. It must log no error and fetch nothing."""
    uri = (path / "report.html" if path.is_dir() else path).as_uri()
    page, errors, requests = browser.new_page(viewport={"width": width, "height": 900}), [], set()
    page.on("console", lambda message: errors.append(message.text))
    page.on("pageerror", lambda error: errors.append(error))
    page.on("request", lambda request: requests.add(request.url.partition("#")[0]))
    page.goto(uri + fragment)
    yield page
    page.close()
    assert (errors, requests) == ([], {uri})


def table(page, name):
    return page.eval_on_selector_all(
        f"#{name} tbody tr", "rows => rows.map(r => [...r.cells].map(c => c.innerText))"
    )


def numbers(cell):
    plain = cell.replace(",", "").replace("−", "-")
    return [float(n) for n in re.findall(r"-?\d+(?:\.\d+)?", plain)]


def series(page, chart):
    return page.evaluate(f"charts['{chart}'].getOption().series.map(s => s.data)")


def download(page, name):
    page.wait_for_timeout(150)  # Chromium drops downloads beyond ten a second.
    with page.expect_download() as saved:
        page.click(f"[data-download={name}]")
    return saved.value.path()


def downloaded_rows(page, name):
    with download(page, name).open(newline="", encoding="utf-8") as stream:
        return list(csv.DictReader(stream))


def _auctions(name, count, start):
    return [
        {"publisher": name, "timestamp": START + timedelta(seconds=start + n)}
        | {"revenue_a1": 1, "revenue_a2": 2}
        for n in range(count)
    ]


def assert_follows_results(browser, server, stream, send):
    """`send` gives rows to the stream, whose results the server has."""
    send(_auctions("big", 100, 0) + _auctions("steady", 500, 100))
    page, errors = browser.new_page(), []
    page.on("pageerror", lambda error: errors.append(error))
    # Not in the browser: until there are results, the server's page reloads itself.
    until(lambda: re.search(rb'"used":[4-6]\d\d,', fetch(server.admin, "/").body), stream)
    page.goto(f"http://127.0.0.1:{server.admin}/")
    assert page.inner_text("#detail-name") == "steady"
    assert re.search(
        r"newest auction was at 2026-01-13 .*, [\d,]+ days ago", page.inner_text("#live")
    )
    assert "the results have stopped" in page.inner_text("#stale")  # Its auctions are old.
    page.select_option("#time-step", "clock")
    page.evaluate("window.sameDocument = true")
    before = page.inner_text("#money"), page.inner_text("#live").partition(",")[0]

    send(_auctions("big", 2000, 600))
    expect(page.locator("#facts")).to_contain_text("Rows used2,", timeout=240_000)
    assert page.inner_text("#money") != before[0] and before[1] not in page.inner_text("#live")
    assert table(page, "publishers")[0][0] == "big" and page.evaluate("window.sameDocument")
    assert (page.inner_text("#detail-name"), page.input_value("#time-step")) == ("steady", "clock")
    assert not page.is_visible("#stale")  # The results are moving.
    page.clock.install()
    page.clock.fast_forward("05:00")
    expect(page.locator("#stale")).to_contain_text("the results have stopped")

    page.reload()
    assert page.inner_text("#detail-name") == "steady"
    server.process.kill()
    server.process.wait()
    page.clock.fast_forward("00:05")  # To the page's next poll.
    expect(page.locator("#stale")).to_contain_text("stopped refreshing", timeout=240_000)
    assert table(page, "publishers")[0][0] == "big" and errors == []
    page.close()
