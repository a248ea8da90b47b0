"""A page in a real browser."""

import shutil
from contextlib import contextmanager

import pytest
from playwright.sync_api import sync_playwright


@contextmanager
def opened(path):
    """The page, whose `events` are its requests and its console's messages."""
    browser = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
    if browser is None:
        pytest.skip("needs Chromium on PATH")
    with sync_playwright() as playwright:
        quiet = ["--disable-background-networking", "--disable-component-update"]
        page = playwright.chromium.launch(executable_path=browser, args=quiet).new_page()
        page.events = []
        page.on("request", lambda request: page.events.append(request.url))
        page.on("console", lambda message: page.events.append(message.text))
        page.goto(path.as_uri())
        yield page


def too_wide_for_a_phone(page):
    """The text of the parts that would scroll sideways."""
    page.set_viewport_size({"width": 360, "height": 700})
    wide = "parts => parts.filter(part => part.scrollWidth > part.clientWidth).map(part => part.innerText)"
    return page.eval_on_selector_all("html, .card", wide)
