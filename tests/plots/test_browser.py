"""report.html as Chromium shows it, opened as a local file."""

import os
import shutil

import pytest

from sympim_mpi.plots.report import write_report

# The page needs no network, so the browser gets none.
OFFLINE = (
    "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking",
    "--disable-component-update", "--disable-sync", "--host-resolver-rules=MAP * ~NOTFOUND",
)  # fmt: skip


@pytest.fixture
def tab():
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    if not chromium:
        refuse = pytest.fail if os.environ.get("CI") == "true" else pytest.skip
        refuse("The report is tested in Chromium, which is not installed.")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as driver, driver.chromium.launch(executable_path=chromium, args=OFFLINE) as browser:
        yield browser.new_page(viewport={"width": 1280, "height": 800})


def test_the_report_shows_its_findings_and_pictures_and_asks_for_nothing_else(tab, run, train_text, tmp_path):
    *pictures, report = write_report(run(train_text, "cavity.0.copies=11", "cavity.0.gap=1cm"), tmp_path / "out")[0]
    alone = shutil.copy(report, tmp_path / "alone.html")
    requests, complaints = [], []
    tab.on("request", lambda request: requests.append(request.url))
    for event in ("console", "pageerror", "dialog"):
        tab.on(event, lambda what: complaints.append(what))
    tab.goto(alone.as_uri())

    assert requests == [alone.as_uri()] and not complaints
    assert tab.title() == tab.inner_text("h1") == r"<script>alert(1)</script> $\frac$ & 空洞"
    finding = tab.locator(".finding").first
    assert "The mean voltage of the 11 cavities goes from 10 kV" in finding.inner_text()
    assert finding.bounding_box()["y"] < tab.locator("img").first.bounding_box()["y"] < 400
    decoded = tab.evaluate("Promise.all([...document.images].map(own => own.decode().then(() => own.naturalWidth)))")
    assert len(decoded) == len(pictures) and min(decoded) > 700

    # A long table is folded until it is asked for.
    modes = tab.locator("details", has_text="22 entries").first
    assert not modes.locator("table").first.is_visible()
    modes.locator("summary").first.click()
    assert r"_<b>$\x$" in modes.inner_text()

    for width in (1280, 375):
        tab.set_viewport_size({"width": width, "height": 800})
        assert tab.evaluate("document.documentElement.scrollWidth") <= width
