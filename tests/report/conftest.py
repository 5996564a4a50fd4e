import os
import shutil

import pytest
from playwright.sync_api import sync_playwright

BROWSERS = ("chromium", "chromium-browser", "google-chrome")
# Playwright's defaults already turn off the browser's own background traffic.
BROWSER_FLAGS = ["--disable-gpu", "--disable-quic"]


# Not for the whole session: while playwright runs, no other test can start an event loop.
@pytest.fixture(scope="module")
def browser():
    executable = next(filter(None, map(shutil.which, BROWSERS)), None)
    if executable is None:
        give_up = pytest.fail if os.environ.get("CI") else pytest.skip
        give_up("needs Chromium on PATH")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=executable, args=BROWSER_FLAGS)


@pytest.fixture
def show(browser, tmp_path):
    """Opens HTML from a file, and fails the test on any other request or any error."""
    file = tmp_path / "report.html"
    page = browser.new_page(offline=True)
    trouble = []
    page.on("request", lambda request: request.url != file.as_uri() and trouble.append(request.url))
    page.on("console", lambda message: message.type == "error" and trouble.append(message.text))
    page.on("pageerror", trouble.append)

    def open_html(html, width=1200, height=900):
        page.set_viewport_size({"width": width, "height": height})
        file.write_text(html, encoding="utf-8")
        page.goto(file.as_uri())
        page.frames[-1].wait_for_selector("body.drawn")
        return page

    yield open_html
    page.close()
    assert trouble == []


@pytest.fixture(params=[(1280, 720), (375, 667)], ids=["laptop", "phone"])
def screen(request, show):
    """Like `show`, on each size of screen. Fails the test if the page scrolls sideways."""
    width, height = request.param

    def open_html(html):
        page = show(html, width, height)
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        return page

    return open_html
