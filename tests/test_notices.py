"""Notices: merged over ranks, kept in summary.json, and listed in the manual."""

import json
import re
from pathlib import Path

import pytest

from letkf_driver.cli import run
from letkf_driver.guess.draft import Draft
from letkf_mpi import notices
from program import letkf, small_case
from report.pages import twin

ROOT = Path(__file__).parents[1]


def raised(code, **values):
    with notices.collect() as held:
        notices.warn(code, " ".join(f"{{{name}}}" for name in values), **values)
    return held


def test_the_journal_adds_counts_and_passes_on_what_other_ranks_raised():
    others = raised("rows", file="a", rows=notices.Count(2)) + raised("far", rank=1)
    heard = []
    with notices.journal(), notices.listen(heard.append):
        notices.warn("rows", "{file} {rows}", file="a", rows=notices.Count(3))
        found = notices.so_far(lambda ours: [ours, others])
        assert notices.so_far(lambda ours: [ours, []]) == found
    assert [one.values for one in found] == [{"file": "a", "rows": 5}, {"rank": 1}]
    assert [one.code for one in heard].count("far") == 1


def test_the_journal_of_a_long_run_keeps_the_latest():
    with notices.journal():
        notices.warn("first", "once")
        for cycle in range(200):
            notices.warn("again", "{cycle}", cycle=cycle)
            found = notices.so_far(lambda ours: [ours])
    assert [one.text for one in found] == ["once", *map(str, range(150, 200))]


def test_notices_that_were_held_survive_an_error():
    with notices.collect() as held, pytest.raises(KeyError), notices.merged_over_ranks(list):
        notices.warn("cause", "why")
        raise KeyError
    assert [one.code for one in held] == ["cause"]


def test_a_draft_marks_each_warning_once():
    draft = Draft()
    with notices.listen(draft.add_notice):
        for _ in range(2):
            notices.warn("a", "{name} is a guess", name="x\n[y]")
            notices.note("b", "all is well")
    assert str(draft) == "# CHECK: x [y] is a guess\n# all is well"


def test_the_summary_has_the_terminal_s_warnings_on_any_number_of_ranks(tmp_path, capsys):
    arguments = "analyze", str(small_case(tmp_path)), "--set=localization.horizontal_km=50"
    assert run([*arguments]) == 0
    kept = json.loads((tmp_path / "analysis/summary.json").read_text())["notices"]
    by_code = {one["code"]: one for one in kept}
    assert by_code["radius_below_grid_spacing"]["values"]["key"] == "localization.horizontal_km"
    said = capsys.readouterr().err
    assert said.splitlines() == [f"warning: {n['text']}" for n in kept if n["severity"] != "info"]
    assert letkf(*arguments, "--overwrite", ranks=2).stderr == said
    assert json.loads((tmp_path / "analysis/summary.json").read_text())["notices"] == kept


def test_a_cycle_s_summary_has_notices(tmp_path):
    folder = twin(tmp_path, "cycle.count=2", "localization.horizontal=0.5")
    kept = json.loads((folder / "cycles/000002/summary.json").read_text())["notices"]
    assert [one["code"] for one in kept].count("radius_below_grid_spacing") == 1


def test_every_warning_in_the_source_is_a_notice():
    bare = re.compile(r"\.warning\(|\bwarnings\.warn\(|\blog(ging)?\.(warn|error|log)\(")
    sources = [p for top in ("letkf_mpi", "driver", "models") for p in (ROOT / top).rglob("*.py")]
    assert [path.name for path in sources if bare.search(path.read_text())] == []
