"""A real browser. A test fails on any console error, page error, or request beyond its own server or file."""

import os
import shutil
from pathlib import Path
from urllib.parse import urlsplit

import pytest

from replay.benchmarks.speed.dashboard import FLAGS

NAMES = ("chromium", "chromium-browser", "google-chrome")


def without_browser():
    reason = "no browser: put chromium on PATH (apt-get install chromium), or run .venv/bin/playwright install chromium"
    (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)


@pytest.fixture(scope="module")
def browser():
    """Playwright keeps an event loop running in this thread, so it is stopped before another module's tests run."""
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        own = Path(playwright.chromium.executable_path)
        found = own if own.exists() else next(filter(None, map(shutil.which, NAMES)), None)
        if found is None:
            without_browser()
        with playwright.chromium.launch(executable_path=found, args=FLAGS) as started:
            yield started


@pytest.fixture
def complaints():
    """What will fail the test at its end. One that expects an error checks it here and takes it out."""
    return []


@pytest.fixture
def page(browser, complaints):
    own = []

    def requested(request):
        url = urlsplit(request.url)
        if not own and request.is_navigation_request() and url.hostname == "127.0.0.1":
            own.append(url.netloc)
        local = url.scheme in ("data", "blob") or (url.scheme == "file" and request.is_navigation_request())
        if not local and url.netloc not in own:
            complaints.append(f"request: {request.url}")

    with browser.new_context(viewport={"width": 1280, "height": 900}) as context:
        context.set_default_timeout(60_000)
        context.on("request", requested)
        context.on("console", lambda said: complaints.append(f"console: {said.text}") if said.type == "error" else None)
        context.on("weberror", lambda raised: complaints.append(f"page: {raised.error}"))
        yield context.new_page()
    assert complaints == []
