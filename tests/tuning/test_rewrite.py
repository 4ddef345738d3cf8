import tomllib

import pytest

from letkf_driver.config.analysis import Config
from letkf_driver.config.document import Document
from letkf_driver.tuning.choice import RHO, applied
from letkf_driver.tuning.rewrite import rewritten

RADIUS = "localization", "horizontal_km"
CHOICE = {
    RADIUS: 125.0,
    RHO: 1.6,
    ("localization", "types", "GPS ro.1", "horizontal_km"): 63.0,
    ("localization", "variables", "Q", "u"): 0.0,
}
REST = """\
[ensemble]
files = ['mem*.nc', "/scratch/extra.nc"]   # ours
variables = ["u"]

[[observations]]  # sondes
file = "obs_{time:%Y}.csv"

[[observations]]
file = "~/ships.csv"

[output]
directory = "analysis"
"""
STYLES = {
    "sections": REST + "\n# Reach\n[localization]\nhorizontal_km = 500  # a guess\n# the end\n",
    "inline": "localization = { horizontal_km = 500 }  # a guess\n" + REST,
    "dotted": "localization.horizontal_km = 500  # a guess\ninflation.rtps = 0.5\n" + REST,
    "capitals": REST + "[Localization]\nHorizontal_KM = 500  # a guess\n[INFLATION]\nrtps = 0.5",
    "scattered": "[localization.types.ship]\nhorizontal_km = 9  # a guess\n"
    + REST
    + "[localization]\nhorizontal = inf\n[localization.variables.Q]\nv = 0\n",
    "windows": (REST + "[localization]\nhorizontal_km = 500  # a guess\n").replace("\n", "\r\n"),
}


def through(tmp_path, text, choice, overrides=(), folder="case [1]"):
    for name in "case [1]", folder:
        (tmp_path / name).mkdir(exist_ok=True)
    (path := tmp_path / "case [1]/letkf.toml").write_text(text, newline="")
    document = Document(path, overrides)
    config, target = document.parse(Config), tmp_path / folder / "tuned.toml"
    target.write_text(new := rewritten(document, config, choice, target.parent), newline="")
    return config, Document(target).parse(Config), new


@pytest.mark.parametrize("style", STYLES)
def test_the_choice_is_written_and_all_else_is_kept(tmp_path, style):
    old, new, text = through(tmp_path, STYLES[style], CHOICE)
    assert (new.localization, new.inflation.multiplicative) == applied(old, CHOICE)
    assert (new.ensemble, new.observations, new.inflation.rtps) == (
        old.ensemble.for_radius(CHOICE[RADIUS]),
        old.observations,
        old.inflation.rtps,
    )
    assert "# a guess" in text and set(REST.splitlines()) <= set(text.splitlines())


def test_no_choice_is_no_change(tmp_path):
    assert through(tmp_path, STYLES["sections"], {})[2] == STYLES["sections"]


@pytest.mark.parametrize("style", STYLES)
def test_overrides_are_written(tmp_path, style):
    overrides = [
        "observations.1.error=2",
        "quality.background_check=5",
        "variables.u.min=0",
        "ensemble.time=2020-01-01T06:00:00",
        'ensemble.variables=["u", "v"]',
    ]
    old, new, text = through(tmp_path, STYLES[style], {}, overrides)
    assert new == old and "# sondes" in text
    old, new, _ = through(tmp_path, STYLES[style], {}, ['observations=[{file="a", error={u=1}}]'])
    assert new == old


def test_paths_lead_to_the_same_files_from_another_folder(tmp_path):
    _, new, text = through(tmp_path, STYLES["sections"], {}, folder="elsewhere")
    (tmp_path / "case [1]/mem1.nc").touch()
    (found,) = new.ensemble.files.paths(missing_ok=True)
    assert found.resolve() == tmp_path / "case [1]/mem1.nc"
    assert new.output.directory.resolve() == tmp_path / "case [1]/analysis"
    data = tomllib.loads(text)
    assert data["ensemble"]["files"][1] == "/scratch/extra.nc"
    assert data["observations"][1]["file"] == "~/ships.csv"
