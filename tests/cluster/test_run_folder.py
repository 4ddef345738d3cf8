"""A program with fixed file names, run in a copy of the user's run folder."""

import gc
import os
import re
import shutil
from pathlib import Path

import netCDF4
import numpy as np
import pytest

import program
from clusters import AWKWARD, Case
from cycles import read
from letkf_driver import cli
from letkf_driver.cycling.run import forecast_member
from letkf_mpi.errors import InputError, LetkfError

MODEL = """\
command = ["./ocean"]
template = "rundir"
input = "INPUT/state.nc"
output = "RESTART/state.nc"
stdin = "namelist"
time_step = "1h"
carry = { "RESTART/diary" = "INPUT/" }
"""

# It refuses to overwrite, and cannot make its own folders, like many a real model.
OCEAN = """\
#!/bin/bash
set -eC
read -r steps member cycle date
echo "$cycle $member" >>"$CASE/calls"
[ ! -e "$CASE/hook-$cycle-$member" ] || source "$CASE/hook-$cycle-$member"
./step INPUT/state.nc RESTART/state.nc $((3600 * steps))
{ cat INPUT/diary; echo "$member $date"; } >RESTART/diary
echo >HISTORY/out
"""
NAMELIST = '{{ steps }} {{ member }} {{ cycle }} {{ start.strftime("%j/%H") }}\n'


def fixed_names(folder, step, monkeypatch):
    case = Case(folder, step)
    case.config.write_text(re.sub("command = .*\n", MODEL, case.config.read_text()))
    case.template = template = folder / "rundir"
    for name in "INPUT", "RESTART", "HISTORY":
        (template / name).mkdir(parents=True)
    shutil.copy(step, template / "step")
    (template / "ocean").write_text(OCEAN)
    (template / "ocean").chmod(0o755)
    (template / "namelist.j2").write_text(NAMELIST)
    (template / "namelist").write_text("the user's last\n")
    (template / "INPUT/diary").write_text("first\n")
    (template / "forcing").write_bytes(bytes(2**20))
    for stale in "INPUT/state.nc", "RESTART/state.nc", "RESTART/diary":
        (template / stale).write_bytes(bytes(2**20))
    monkeypatch.setenv("CASE", str(folder))
    return case


@pytest.fixture
def ocean(tmp_path, step, monkeypatch):
    return fixed_names(tmp_path / AWKWARD, step, monkeypatch)


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def diary(folder, member):
    return (folder / f"members/mem{member}.nc.carried/INPUT/diary").read_text().splitlines()


def letkf(case, command, *flags, status=0):
    assert cli.run([command, str(case.config), *flags]) == status


def test_a_template_gives_the_bits_of_a_wrapper_and_is_left_as_it_was(ocean, unbroken, caplog):
    before = contents(ocean.template)
    ocean.hook(2, 3, 'ls -F . >"$CASE/seen"')
    assert ocean.run().bits() == unbroken
    assert ocean.calls() == [(cycle, member) for cycle in (1, 2, 3) for member in (1, 2, 3)]
    seen = "HISTORY/ INPUT/ RESTART/ forcing@ namelist ocean* step*"
    assert sorted((ocean.folder / "seen").read_text().split()) == seen.split()
    assert contents(ocean.template) == before
    assert "placeholder" not in caplog.text


@pytest.mark.slow
def test_carried_files_follow_a_member_through_slots_failures_and_forecasts(ocean):
    ocean.hook(2, 2, "exit 1")
    with pytest.raises(LetkfError, match="member 2"):
        ocean.run("cycle.slots=2", "cycle.count=2")
    ocean.hook(2, 2, None)
    forecast_member(ocean.read("cycle.slots=2", "cycle.count=2"), 2)
    ocean.run("cycle.slots=2", "cycle.count=2")
    times = [f"00{day}/{hour:02}" for day in (1, 2, 3, 4) for hour in (0, 12)]
    for member in 2, 3:
        expected = ["first", *(f"{member} {time}" for time in times)]
        assert diary(ocean.output / "cycles/000002", member) == expected[:5]
    letkf(ocean, "forecast", "--set", "cycle.slots=2", "--length", "2d")
    assert diary(ocean.output / "forecasts/000002/0048h", 3) == expected


def test_a_forecast_goes_on_past_its_first_output(case, step):
    letkf(case.run("cycle.count=1"), "forecast", "--length", "3d")
    start, folder = case.output / "cycles/000001/members/mem2.nc", case.output / "forecasts/000001"
    assert os.spawnl(os.P_WAIT, step, step, start, case.folder / "end.nc", "259200") == 0
    expected = read(case.folder / "end.nc", "state")
    assert np.array_equal(read(folder / "0072h/members/mem2.nc", "state"), expected)
    assert not (folder / "work").exists()


def test_dates_and_lengths_come_in_any_format(ocean):
    text = (
        "\xe9 {{ start }} {{ end.year }} {{ '{:%d.%H}'.format(end - 3600) }} {{ end - start }}\r\n"
        "{{ seconds }} {{ elapsed_steps }} {{ '%03d' % member }} {{ seconds / 86400 }}\r\n"
    )
    (ocean.template / "INPUT/told.j2").write_bytes(text.encode("latin-1"))
    copy = ["cp", "INPUT/told", f"{ocean.folder}/told{{member:02}}-{{start:%m%d}}"]
    ocean.config.write_text(
        ocean.config.read_text().replace("stdin", f"after = {toml(copy)}\nstdin")
    )
    ocean.run("cycle.count=2")
    expected = b"\xe9 2000-01-02T00:00:00 2000 02.23 86400\r\n86400 24 003 1.0\r\n"
    assert (ocean.folder / "told03-0102").read_bytes() == expected


def toml(words):
    return "[" + ", ".join(f"'''{word}'''" for word in words) + "]"


def test_what_is_no_placeholder_gets_a_warning(ocean, notices):
    (ocean.template / "a.j2").write_text("{{ secnods }} {steps} {% set n = 1 %}{{ n }}")
    (ocean.template / "b").write_text("{{ steps }}")
    ocean.hook(1, 1, 'cp a "$CASE"')
    ocean.run("cycle.count=1", "model.command=['./ocean', '{membr}', '${HOME}', '{cycle}']")
    assert (ocean.folder / "a").read_text() == "{{ secnods }} {steps} 1"
    unknown = {one.values["name"]: one.values["hint"] for one in notices("unknown_placeholder")}
    assert unknown.keys() == {"secnods", "membr"}
    assert "`seconds`" in unknown["secnods"]
    assert notices("single_braces_in_template")[0].text.endswith("write {{ steps }}")
    assert notices("template_not_rendered")[0].values["file"].endswith("/b")


def test_commands_run_in_order_and_outside_the_launcher(ocean):
    note = ocean.folder / "note"
    note.write_text('#!/bin/sh\necho "$* ${LAUNCHED:-no}" >>"$CASE/calls"\n')
    note.chmod(0o755)
    ocean.hook(1, 1, 'echo "launched $LAUNCHED" >>"$CASE/calls"')
    ocean.run(
        "cycle.count=1",
        "model.launcher=env LAUNCHED=yes",
        "model.before=[['./note', 'a{member}'], ['./note', 'b']]",
        "model.after=['./note', 'c']",
        "model.after_analysis=[['./note', 'd{member}'], ['./note', '{cycle}', '{time:%d}']]",
    )
    lines = (ocean.folder / "calls").read_text().splitlines()
    assert lines[:5] == ["a1 no", "b no", "1 1", "launched yes", "c no"]
    assert lines[-5:] == ["c no", "d1 no", "d2 no", "d3 no", "1 02 no"]


def test_a_command_after_the_analysis_may_change_it(case):
    hour = "model.after_analysis=[['./step', '{analysis}', '{analysis}', '3600']]"
    case.run("cycle.count=1", "output.directory=plain").run("cycle.count=1", hour)
    plain, changed = (
        case.folder / run / "cycles/000001/members/mem3.nc" for run in ("plain", "run")
    )
    os.spawnl(os.P_WAIT, case.folder / "step", "step", plain, plain, "3600")
    assert np.array_equal(read(changed, "state"), read(plain, "state"))
    with pytest.raises(LetkfError, match=r"cycle 2: false, of model.after_analysis: it exited"):
        case.run("model.after_analysis=['false']")
    assert case.done == 1


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ("exit 0", "did not write RESTART/state.nc"),
        ("./step INPUT/state.nc RESTART/state.nc 3600; exit", "did not write RESTART/diary"),
        ("echo >>forcing", "forcing was changed through its link .* model.copy"),
        ("echo 'FATAL: CFL'; seq 100; exit 1", "FATAL: CFL\n1\n(.*\n)+100"),
        ("echo ' ERROR in stp' >ocean.output; exit 1", "ocean.output says:\nERROR in stp"),
    ],
)
def test_a_failure_is_explained(ocean, lines, message):
    ocean.hook(1, 1, lines)
    with pytest.raises(LetkfError, match=message):
        ocean.run()


def test_a_large_file_that_the_model_changes_can_be_copied(ocean):
    ocean.hook(1, 1, "echo >>forcing; [ ! -e INPUT/junk ]")
    (ocean.template / "INPUT/junk").mkdir()
    ocean.run("cycle.count=1", "model.copy=['forc*']", "model.omit=['*/junk']")
    assert (ocean.template / "forcing").stat().st_size == 2**20


@pytest.mark.slow
def test_the_template_may_hold_the_run_and_links_to_folders(ocean, unbroken, tmp_path):
    (ocean.template / "RESTART").rename(tmp_path / "scratch")
    (ocean.template / "RESTART").symlink_to(tmp_path / "scratch")
    before, ocean.output = contents(tmp_path / "scratch"), ocean.template / "run"
    ocean.hook(3, 1, "[ ! -e run ]")
    ocean.run("output.directory=rundir/run", until=2).run("output.directory=rundir/run")
    assert ocean.bits() == unbroken
    assert contents(tmp_path / "scratch") == before


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("model.template=absent", "absent is not a folder"),
        ("model.input=/scratch/state.nc", "`input` must lie inside the forecast's folder"),
        ("model.output=../state.nc", "`output` must lie inside"),
        ("model.input=['a', 'b']", "has 2 names, and a member has 1 files"),
        ("model.input=[]", "model.input is missing"),
        ("model.output=[]", "model.output is missing"),
        ("model.time_step=7h", "7h does not go a whole number of times into 1d"),
        ("model.before=[['./absent']]", "model.before: the program .*absent is not found"),
        ("model.after=['a', ['b']]", "must be a list of commands"),
        ("cycle.incremental=6h", "never handed the increment"),
        ("cycle.incremental=2d", "must not be longer than `interval`"),
    ],
)
def test_settings_that_cannot_work_are_refused(ocean, override, message):
    with pytest.raises(InputError, match=message):
        ocean.run(override)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("\n{{ steps", "bad.j2, line 2: unexpected end"),
        ("{\0{\0", "bad.j2: is UTF-16"),
        ("{{ stpes + 1 }}", "bad.j2: cannot be rendered: 'stpes' is undefined"),
        ("{{ start.yaer }}", "bad.j2: no placeholder has the attribute 'yaer'"),
    ],
)
def test_a_faulty_template_is_refused(ocean, text, message):
    (ocean.template / "bad.j2").write_text(text)
    with pytest.raises(InputError, match=message):
        ocean.run()


@pytest.mark.parametrize("names", ["passed", "fixed"])
def test_a_member_of_two_files_is_cycled(tmp_path, step, unbroken, names):
    case = Case(tmp_path / "case", step)
    for member in 1, 2, 3:
        home = case.folder / f"m{member}"
        home.mkdir()
        (case.folder / f"mem{member}.nc").rename(home / "ocean.nc")
        with netCDF4.Dataset(home / "ice.nc", "w") as file:
            file.createVariable("time", "f8").units = "days since 2000-01-01"
            file["time"][...], file.createVariable("thickness", "f8")[...] = 0, member
    script = './step "$1/ocean.nc" "$2/ocean.nc" 86400 && cp "$1/ice.nc" "$2"'
    settings = ["ensemble.files=['m?/ocean.nc', 'm?/ice.nc']", "ensemble.files_per_member=2"]
    if names == "fixed":
        settings += ["model.input='in/'", "model.output='out/*.nc'"]
    places = ["in", "out"] if names == "fixed" else ["{input}", "{output}"]
    words = ["sh", "-c", script.replace("./", f"{case.folder}/"), "-", *places]
    settings.append(f"model.command={toml(words)}")
    case.run(*settings, until=1).run(*settings)
    last = case.output / "cycles/000003/members"
    expected = unbroken["cycles/000003/members/mem2.nc:state"]
    assert read(last / "m2/ocean.nc", "state").tobytes() == expected
    assert (read(last / "m2/ice.nc", "thickness"), read(last / "m2/ice.nc", "time")) == (2, 3)


def test_the_model_is_handed_the_background_and_each_calls_share_of_the_increment(ocean):
    (ocean.template / "span.j2").write_text("{{ increment_steps }}")
    keep = 'n=$(ls "$CASE" | grep -c kept || :); cp -r . "$CASE/kept$n"'
    for cycle in 1, 2:
        ocean.hook(cycle, 2, keep)
    settings = "cycle.incremental=12h", "model.increment=INPUT/iau.nc", "cycle.slots=3"
    settings += "output.member_increments=true", "output.members_every=1", "cycle.count=2"
    ocean.run(*settings, until=1).run(*settings)
    first, calls = ocean.output / "cycles/000001", sorted(ocean.folder.glob("kept*"))
    increment = read(first / "increments/member0002.nc", "state").ravel()
    background = read(first / "members/mem2.nc", "state") - increment
    assert abs(increment).max() > 0.1
    assert read(calls[3] / "INPUT/state.nc", "state") == pytest.approx(background)
    for call, share in zip(calls, [0, 0, 0, 2 / 3, 1 / 3, 0], strict=True):
        assert read(call / "INPUT/iau.nc", "state").ravel() == pytest.approx(share * increment)
    assert [(call / "span").read_text() for call in calls[3:]] == ["8", "4", "8"]


@pytest.mark.slow
def test_a_centred_span_starts_from_the_files_of_an_earlier_slot(ocean):
    settings = "cycle.incremental=1d", "cycle.incremental_span=centred", "cycle.slots=2"
    settings += "model.increment=iau.nc", "cycle.count=3"
    ocean.run(*settings, until=1)
    forecast_member(ocean.read(*settings), 1)
    ocean.run(*settings)
    assert ocean.calls().count((1, 2)) == 3  # twice to the first analysis, and once again
    times = [f"2 00{day}/{hour:02}" for day in (1, 2, 3) for hour in (0, 12)]
    assert diary(ocean.output / "cycles/000003", 2) == ["first", *times]


@pytest.mark.slow
def test_ranks_change_no_bit(ocean):
    hour = "model.after_analysis=[['./step', '{analysis}', '{analysis}', '3600'], ['true']]"
    settings = hour, "cycle.incremental=12h", "model.increment=iau.nc", "cycle.smoother=true"
    alone = ocean.run(*settings).bits()
    flags = [f"--set={setting}" for setting in settings]
    program.letkf("cycle", ocean.config, "--overwrite", *flags, ranks=2)
    assert ocean.bits() == alone
    assert len(diary(ocean.output / "cycles/000003", 3)) == 4


@pytest.mark.skipif(not Path("/proc/self/fd").exists(), reason="looks in /proc")
def test_no_deleted_file_stays_open(case):
    case.hook(6, 1, f'ls -l /proc/{os.getpid()}/fd >"$here/open"')
    gc.disable()
    try:
        case.run("cycle.count=6", "cycle.slots=2", "cycle.smoother=true")
    finally:
        gc.enable()
    assert re.findall(rf"{case.output}.*\(deleted\)", (case.folder / "open").read_text()) == []


def test_check_tries_a_forecast_and_leaves_nothing(ocean, capsys):
    before = set(ocean.folder.rglob("*")) | {ocean.folder / "calls"}
    letkf(ocean, "check", "--forecast", "--set", "cycle.count=20")
    out, err = capsys.readouterr()
    assert "20 read, 20 to assimilate" in out
    assert re.search("rendered: namelist\n  linked: .*forcing", out)
    assert re.search(r"Forecast: member 1 took .*\n.*rms change\n(.*\n)?state ", out)
    assert "obs13.csv: no such file, so the run would stop at cycle 12" in out + err
    assert set(ocean.folder.rglob("*")) == before
    assert ocean.calls() == [(1, 1)]
    ocean.hook(1, 1, "exit 3")
    letkf(ocean, "check", "--forecast", status=1)
    assert Path(re.search("It ran in (.*), and", capsys.readouterr().err)[1], "namelist").is_file()
