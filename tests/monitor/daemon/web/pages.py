"""Helpers for the tests that open the ward page in Chromium."""

from contextlib import contextmanager

from playwright.sync_api import expect

from tests.processes import TIMEOUT_S

LAPTOP = {"width": 1280, "height": 720}  # viewport in pixels
PHONE = {"width": 360, "height": 740}
# Returns the count of canvas rows with the trace's green, and a checksum of those pixels'
# positions.
MEASURE_TRACE = """canvas => {
  if (!canvas.width) return [0, 0];
  const { data } = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
  const rows = new Set();
  let digest = 0;
  for (let i = 0; i < data.length; i += 4) {
    if (data[i] > 100 || data[i + 1] < 200 || data[i + 3] < 128) continue;
    rows.add(Math.floor(i / 4 / canvas.width));
    digest += i;
  }
  return [rows.size, digest];
}"""


expect.set_options(timeout=TIMEOUT_S * 1000)


@contextmanager
def create_page(browser, **options):
    """Yield a blank page in a new context, which takes Chromium about a second."""
    with browser.new_context(reduced_motion="reduce", **options) as context:
        page = context.new_page()
        page.set_default_timeout(TIMEOUT_S * 1000)
        yield page


@contextmanager
def load_ward(page, url):
    """Load `url`, and assert that it raised no error and fetched nothing from other origins."""
    errors = []
    listeners = {
        "pageerror": lambda error: errors.append(error),
        "request": lambda request: request.url.startswith(url) or errors.append(request.url),
    }
    for event, listener in listeners.items():
        page.on(event, listener)
    page.set_viewport_size(LAPTOP)
    page.mouse.move(0, 0)
    page.goto(url)
    try:
        yield page
    finally:
        page.unroute_all(behavior="ignoreErrors")
        for event, listener in listeners.items():
            page.remove_listener(event, listener)
    assert not errors


def record_tones(page):
    """Make `page` append the frequency in Hz of each beep to its global `pitches`."""
    page.evaluate("""() => {
      window.pitches = [];
      const start = OscillatorNode.prototype.start;
      OscillatorNode.prototype.start = function (when) {
        pitches.push(this.frequency.value);
        start.call(this, when);
      };
    }""")


def refresh_ward(page):
    """Make `page` poll /api/ward now, instead of at its next interval."""
    page.evaluate("dispatchEvent(new Event('acted'))")


def advance_clock(page, milliseconds):
    """Add `milliseconds` to `performance.now()`, until `page` is loaded again."""
    script = """milliseconds => {
      const getTime = performance.now.bind(performance);
      performance.now = () => getTime() + milliseconds;
    }"""
    page.evaluate(script, milliseconds)


def get_centre(locator):
    box = locator.bounding_box()
    return box["x"] + box["width"] / 2, box["y"] + box["height"] / 2
