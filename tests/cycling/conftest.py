import pytest

from cycles import FILES, RING, Folder, write_members, write_observations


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
