"""A page of the viewer in Chromium, which is judged by its pixels."""

import contextlib
import io
import shutil
import time

import numpy as np
from PIL import Image

from tsallis_vimpc.viewing.stage import Framing

CHROMIUM = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
PATIENCE = 90  # seconds
FLAGS = """--disable-quic --no-first-run --disable-background-networking --disable-component-update --disable-sync
--enable-unsafe-swiftshader""".split()  # noqa: SIM905

# Software rendering is slow, so the page draws a few frames a second. Its notice about that would cover the picture.
SETUP = """
const waiting = new Map();
let count = 0;
window.requestAnimationFrame = job => (waiting.set(++count, job), count);
window.cancelAnimationFrame = number => waiting.delete(number);
window.drawFrame = () => {
  const jobs = [...waiting.values()];
  waiting.clear();
  jobs.forEach(job => job(performance.now()));
};
const style = new CSSStyleSheet();
style.replaceSync('.mantine-Notifications-root { display: none }');
document.adoptedStyleSheets = [style];
"""


@contextlib.contextmanager
def chromium():
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        yield (browser := playwright.chromium.launch(executable_path=CHROMIUM, args=FLAGS))
        browser.close()


class Window:
    """The page of `viewer`. While a test waits for something, it calls `tick`."""

    def __init__(self, browser, viewer, width=760, height=420, tick=lambda: None):
        self.page, self.tick, self.errors = browser.new_page(viewport={"width": width, "height": height}), tick, []
        self.page.on("pageerror", lambda error: self.errors.append(error))
        self.page.set_default_timeout(1000 * PATIENCE)
        self.page.add_init_script(SETUP)
        self.page.goto(viewer.url)
        self.until(lambda: self.page.get_by_text("Effective samples").count())
        self.until(lambda: self._has_the_angle_of(viewer._stage.camera))

    def _has_the_angle_of(self, camera):
        """Whether the page's camera has been fitted to the window, after which the picture stays where it is."""
        box, framing = self.canvas(), Framing.of(camera.points, camera.view, camera.size)
        wanted = np.degrees(framing.field_of_view(box["width"] / box["height"]))
        beside_or_above = box["width"] * box["height"] < 0.9 * np.prod(list(self.page.viewport_size.values()))
        return beside_or_above and abs(self.page.evaluate("__viserMutable.camera.fov") - wanted) < 0.2

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.page.close()
        assert not self.errors

    def until(self, condition):
        deadline = time.monotonic() + PATIENCE
        while True:
            self.tick()
            self.page.evaluate("drawFrame()")
            if condition():
                return
            assert time.monotonic() < deadline
            self.page.wait_for_timeout(300)

    def canvas(self):
        return self.page.locator("canvas[data-engine]").bounding_box()

    def picture(self):
        """What is on the screen where the scene is drawn, so anything that covers the scene is in it."""
        return np.array(Image.open(io.BytesIO(self.page.screenshot(clip=self.canvas()))).convert("RGB")) / 255

    def find(self, *colours):
        """The pixels `[K, 2]`, as (x, y), of each colour in any light. None stands for black."""
        picture = self.picture()
        tint = picture - picture.min(-1, keepdims=True)
        strength = np.linalg.norm(tint, axis=-1)

        def matches(colour):
            if colour is None:
                return picture.max(-1) < 0.3
            own = np.subtract(colour, min(colour))
            return (strength > 0.25) & (tint @ own > 0.985 * strength * np.linalg.norm(own))

        return [np.argwhere(matches(colour))[:, ::-1] for colour in colours]

    def shows(self, *colours):
        """Whether each colour is in the picture, and clear of its edges."""
        box = self.canvas()
        size = np.array([box["width"], box["height"]])
        return all(len(each) > 3 and (each > 3).all() and (each < size - 4).all() for each in self.find(*colours))

    def drag(self, start, end, release=True):
        mouse = self.page.mouse
        mouse.move(*map(float, start))
        mouse.down()
        for share in (0.3, 0.6, 1.0):
            mouse.move(*map(float, np.add(start, share * np.subtract(end, start))))
            self.page.wait_for_timeout(100)
        if release:
            mouse.up()

    def click(self, text):
        self.page.get_by_text(text, exact=True).dispatch_event("click")

    def box(self, label):
        """The number box beside a slider."""
        return self.page.locator(f"xpath=//label[.='{label}']/following::input[@inputmode][1]")
