import os
from pathlib import Path

import pytest
from hypothesis import settings

from cycles import FILES, RING, Folder, write_members, write_observations

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def shared():
    """The folder of real data and reference programs that lies beside the checkout."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not (folder / "data").is_dir():
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"no test data in {folder}")
    return folder


@pytest.fixture
def notices(caplog):
    """`notices()` lists the warnings raised in this process; `notices(code)` those of a code."""
    caplog.set_level("INFO", "letkf")

    def raised(code=None):
        found = [record.notice for record in caplog.records if hasattr(record, "notice")]
        return [n for n in found if (n.code == code if code else n.severity == "warning")]

    raised.clear = caplog.clear
    return raised


@pytest.fixture
def ring(tmp_path):
    return Folder(tmp_path, RING)


@pytest.fixture
def conveyor(tmp_path):
    """Member files, and one observation at each analysis time."""
    folder = Folder(tmp_path, FILES)
    folder.first = write_members(tmp_path)
    for cycle in 1, 2, 3:
        write_observations(tmp_path, cycle, [(cycle, 4 * cycle, 1.0)])
    return folder


@pytest.fixture
def lorenz(tmp_path):
    """Lorenz-96 with 40 variables, all observed."""
    return Folder(tmp_path, RING).with_sections(
        'model = { name = "lorenz96" }',
        "twin = { members = 10, initial_spread = 0.3, networks = [{ error = 1.0 }] }",
        "localization = { horizontal = 14 }",
    )
