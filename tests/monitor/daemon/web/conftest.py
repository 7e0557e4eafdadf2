import pytest
from playwright.sync_api import sync_playwright

from tests.monitor.daemon.web.pages import create_page, load_ward
from tests.servers import find_program

CHROMIUM_FLAGS = ["--disable-gpu", "--disable-background-networking", "--disable-component-update"]


@pytest.fixture(scope="module")
def browser():
    executable = find_program("chromium", "chromium-browser", "google-chrome")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=executable, args=CHROMIUM_FLAGS)


@pytest.fixture(scope="module")
def shared_page(browser):
    with create_page(browser) as page:
        yield page


@pytest.fixture
def page(shared_page, shared_daemon, bed):
    """Filtered to this test's streams."""
    with load_ward(shared_page, shared_daemon.url) as page:
        page.get_by_label("Filter by name").fill(bed.upper())
        yield page
