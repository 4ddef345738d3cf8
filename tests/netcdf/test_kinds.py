import pytest

from model_kinds import KINDS, prepare_kind
from netcdf.samples import raw
from real_grids import analyze_here


@pytest.mark.parametrize("name", KINDS)
def test_the_config_from_init_draws_the_mean_half_way_to_an_observation(tmp_path, name):
    kind = KINDS[name]
    first = prepare_kind(kind, tmp_path)[kind.index]
    analyze_here(tmp_path / "letkf.toml")
    seen = raw(tmp_path / "analysis/observations.nc", "background_mean")
    assert seen == pytest.approx([first + 1], abs=1e-3)
    members = [raw(tmp_path / f"analysis/members/member{k}.nc", "q")[kind.index] for k in range(3)]
    assert sum(members) / 3 == pytest.approx(first + 2, abs=1e-3)
