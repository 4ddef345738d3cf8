"""`letkf check`, `letkf single`, and observations in other formats from end to end."""

import re

import numpy as np
import pytest

from letkf_mpi.observations.readers import obs_seq
from program import letkf, read, small_case, write_member


def test_check_says_what_it_found_and_writes_nothing(tmp_path):
    config = small_case(tmp_path)
    with (tmp_path / "obs.csv").open("a") as file:
        file.write("t,0,80,280,1\nq,0,0,1,1\n")
    before = set(tmp_path.iterdir())
    done = letkf("check", config, "--ranks", 3)
    assert "4 members" in done.stdout
    assert "4 read, 2 to assimilate, 0 to monitor, 2 rejected" in done.stdout
    assert re.search(r"\nt +3 +2 .*1 outside grid", done.stdout)
    picture = done.stdout.partition(". none\n")[2].splitlines()
    assert [row.find("o") for row in picture[:7]] == [-1, 11, -1, 2, -1, -1, -1]
    assert re.search(r"\d+ MB a rank on 3 ranks", done.stdout)
    assert set(tmp_path.iterdir()) == before


def test_check_refuses_a_member_unlike_the_first(tmp_path):
    config = small_case(tmp_path)
    write_member(tmp_path / "mem4.nc", 0, lon=np.arange(0, 360, 40.0))
    assert "mem4.nc" in letkf("check", config, status=2).stderr


@pytest.mark.parametrize("ranks", [1, 5])
def test_a_single_observation_draws_the_mean_half_way(tmp_path, ranks):
    done = letkf("single", small_case(tmp_path), "t", -60, 20, ranks=ranks)
    spread = np.std([read(path, "t")[4, 10] for path in tmp_path.glob("mem*.nc")], ddof=1)
    increment = read(tmp_path / "analysis-single/increment.nc", "t")
    assert increment[4, 10] == pytest.approx(spread / 2, abs=1e-4)
    # Only the points to its north and south, 2224 km away, are within the radius.
    assert re.search(r"\nt .* 2224 +3\n", done.stdout)


def test_a_single_observation_outside_the_grid_is_refused(tmp_path):
    assert "outside grid" in letkf("single", small_case(tmp_path), "t", 0, 80, status=2).stderr


def test_results_are_written_back_to_an_obs_seq(tmp_path, shared):
    config, name = small_case(tmp_path), "obs_seq.final.binary.small"
    settings = f'file = "{shared}/data/observations/{name}"\nprecomputed = false\n'
    settings += 'variables = { "*_TEMPERATURE" = "t" }'
    config.write_text(config.read_text().replace('file = "obs.csv"', settings))
    letkf("analyze", config, ranks=2)
    sequence = obs_seq.load(tmp_path / "analysis/observations" / name)
    copy = sequence.copies.index("posterior ensemble mean")
    written = np.array([record.numbers[copy] for record in sequence.records])
    used = read(tmp_path / "analysis/observations.nc", "status") == 0
    assert used.sum() == 4
    expected = read(tmp_path / "analysis/observations.nc", "analysis_mean")
    np.testing.assert_array_equal(written, np.where(used, expected, -888888))
