"""A small run to report on, and reading a report back."""

import base64
import io
from html.parser import HTMLParser

import numpy as np
import PIL.Image

from letkf_driver.config.document import Document
from letkf_driver.cycling.run import run_cycles
from letkf_driver.cycling.settings import read_config
from letkf_driver.experiments import kind_of
from letkf_mpi.parallel.communicator import Communicator

MARKUP = """</title></pre>"'><b id=injected>$x^$ {{7*7}} &amp; 温度"""


RUN = """\
model = { name = "lorenz96" }
cycle = { interval = "6h", count = 60 }
twin = { members = 12, initial_spread = 0.2, free_run = true, networks = [{ error = 1.0 }] }
localization = { horizontal = 14 }
inflation = { multiplicative = 1.1 }
output = { directory = "run", every = 10 }
"""


def twin(folder, *overrides, until=None):
    (folder / "letkf.toml").write_text(RUN)
    config = read_config(Document(folder / "letkf.toml", overrides))
    run_cycles(Communicator(), config, until=until, kind=kind_of(config))
    return folder / "run"


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.words = [], []
        self.feed(path.read_text(encoding="utf-8"))
        self.text = " ".join(" ".join(self.words).split())

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.words.append(data)

    def all(self, tag):
        return [attributes for name, attributes in self.tags if name == tag]

    def shown(self, title):
        """The first visible image with this title."""
        image = next(one for one in self.all("img") if one["alt"] == title and "hidden" not in one)
        return bands(image["src"].partition(",")[2])


def bands(png):
    """The number of each pixel's colour, with the bottom row first; NaN where it is blank."""
    image = PIL.Image.open(io.BytesIO(base64.b64decode(png)))
    return np.where(np.array(image.convert("RGBA"))[..., 3], np.array(image), np.nan)[::-1]
