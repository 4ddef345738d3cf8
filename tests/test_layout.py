"""The source stays easy to search, and its map stays true."""

import re
from collections import Counter
from pathlib import Path

ROOT = Path(__file__).parents[1]
PACKAGES = ROOT / "letkf_mpi", ROOT / "driver/letkf_driver", ROOT / "models/letkf_models"


def test_no_two_public_classes_share_a_name():
    sources = (path.read_text("utf-8") for one in PACKAGES for path in one.rglob("*.py"))
    names = Counter(name for text in sources for name in re.findall(r"(?m)^class ([A-Z]\w*)", text))
    assert len(names) > 100 and [name for name, count in names.items() if count > 1] == []


def test_the_architecture_page_names_files_that_exist():
    named = re.findall(r"`([\w/]+(?:\.py|/))`", (ROOT / "docs/architecture.md").read_text("utf-8"))
    places = ROOT, ROOT / "driver", ROOT / "models", ROOT / "letkf_mpi/baselines", *PACKAGES
    assert named and [n for n in named if not any((one / n).exists() for one in places)] == []
