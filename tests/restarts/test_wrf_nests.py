"""A nest beside a WRF member is not passed over in silence."""

from types import SimpleNamespace

import pytest

from letkf_driver.wrf_nests import warn_of_nests


@pytest.mark.parametrize(
    ("model", "domain", "warned"), [("WRF", 1, True), ("WRF", 2, False), ("ROMS", 1, False)]
)
def test_only_a_parent_is_warned_of_its_nest(tmp_path, notices, model, domain, warned):
    paths = [tmp_path / f"wrfrst_d0{n}_2005-08-28_12:00:00" for n in (1, 2)]
    for path in paths:
        path.touch()
    survey = SimpleNamespace(model=model)
    warn_of_nests(SimpleNamespace(survey=survey, paths=lambda member: [paths[domain - 1]]))
    assert [one.values["nest"] for one in notices("nest_not_analysed")] == [str(paths[1])] * warned
