"""Takes the README's picture of the status page: `python -m docs.generate.screenshot`.

It shows the tests' made-up fleet, beside one of its replicas on a phone. It needs Chromium, and
`pip install pillow`.
"""

import io
import tempfile
import time
from pathlib import Path

from PIL import Image

from tests.support import fleet
from tests.support.browser import chromium
from tests.support.daemon import Daemon
from tests.support.waiting import until

_PICTURE = Path(__file__).parent.parent / "status-page.png"
_DESK_WIDTH, _PHONE_WIDTH, _HEIGHT = 1140, 400, 712


def main() -> None:
    picture = Image.new("RGB", (_DESK_WIDTH + _PHONE_WIDTH, _HEIGHT))
    with (
        tempfile.TemporaryDirectory() as folder,
        Daemon(Path(folder), evaluate_every=2, **fleet.CONFIG) as daemon,
        chromium() as browser,
    ):
        daemon.post(fleet.events(time.time()))
        until(lambda: "To allow it" in daemon.request("/")[1])
        for query, left, width, scheme in (
            ("", 0, _DESK_WIDTH, "light"),
            ("?service=checkout#replicas", _DESK_WIDTH, _PHONE_WIDTH, "dark"),
        ):
            viewport = {"width": width, "height": _HEIGHT}
            page = browser.new_page(viewport=viewport, color_scheme=scheme)
            page.goto(f"{daemon.url}/{query}")
            picture.paste(Image.open(io.BytesIO(page.screenshot())), (left, 0))
    # A palette makes the file a third of the size.
    picture.quantize(256, Image.Quantize.MAXCOVERAGE).save(_PICTURE, optimize=True)


if __name__ == "__main__":
    main()
