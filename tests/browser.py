"""A real browser that can reach nothing but loopback."""

import shutil
from contextlib import contextmanager

import pytest
from playwright.sync_api import sync_playwright


@contextmanager
def browser_page(**options):
    """Fails if a script raises, opens a dialog, or does what the page's policy forbids."""
    if not (chromium := shutil.which("chromium")):
        pytest.skip("needs Chromium")
    offline = ["--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1", "--disable-quic"]
    faults = []
    with sync_playwright() as playwright, playwright.chromium.launch(executable_path=chromium, args=offline) as browser:
        page = browser.new_page(permissions=["clipboard-read", "clipboard-write"], **options)
        page.set_default_timeout(120_000)
        page.on("pageerror", lambda error: faults.append(error))
        page.on("dialog", lambda dialog: (faults.append(dialog.message), dialog.dismiss()))
        page.on("console", lambda message: "Content Security Policy" in message.text and faults.append(message.text))
        yield page
    assert faults == []


def hover(page, share):
    """What the first chart says at this share of its width."""
    chart = page.locator(".u-over").first
    chart.hover(position={"x": share * chart.bounding_box()["width"], "y": 20})
    return chart.locator(".tip:visible").inner_text()
