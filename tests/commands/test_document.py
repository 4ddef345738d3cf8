import pytest

from letkf_driver.config.analysis import Config
from letkf_driver.config.document import Document, as_data
from letkf_mpi.errors import InputError
from program import CONFIG


@pytest.fixture
def parse(tmp_path):
    def parse(old="", new="", *overrides, encoding="utf-8"):
        (tmp_path / "letkf.toml").write_text(CONFIG.replace(old, new), encoding)
        return Document(tmp_path / "letkf.toml", overrides).parse(Config)

    return parse


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (
            "horizontal_km",
            "horizontal_kms",
            "line 9: localization.horizontal_kms .* mean horizontal_km",
        ),
        ("[localization]", "[localisation]", "line 8: localisation .* mean localization"),
        ("3000", "-1", "line 9: localization.horizontal_km: expected a number > 0"),
        ("3000", '"far"', "line 9: .* expected a number, got text"),
        ("3000", "nan", "line 9: .* must not be nan"),
        ("3000", '1\ntaper = "gauss"', 'line 10: .* mean "gaussian"'),
        ("3000", '1\ntime = "6 fortnights"', "line 10: .* not a duration"),
        ("3000", "3,5", "not valid TOML.* line 9"),
        ('directory = "analysis"', "", "output.directory is missing"),
        ('"analysis"', "“analysis”", "straight quotes"),
        ('"obs.csv"', "3", "line 6: observations.0.file: expected a path"),
        ('"obs.csv"', '"o"\nerror = "1"', "line 7: .* expected a number or a table, got text"),
        ("[[observations]]", "[observations]", "double brackets"),
        ("[ensemble]", "rtps = 1\n[ensemble]", r"line 1: rtps belongs in the \[inflation\]"),
        ("[output]", "[cycle]\n[output]", "Use `letkf cycle`"),
    ],
)
def test_refusals_name_the_place_and_the_cause(parse, old, new, message):
    with pytest.raises(InputError, match=rf"letkf\.toml.*{message}"):
        parse(old, new)


def test_letter_case_and_encoding_are_forgiven(parse):
    assert (
        parse("[localization]\nhorizontal_km", "[Localization]\nHorizontal_KM", encoding="utf-16")
        == parse()
    )


def test_a_list_may_also_be_given_by_variable(parse):
    config = parse("[ensemble]", '[ensemble]\npositions = { u = ["lon_u", "lat_u"] }')
    assert config.ensemble.positions == {"u": ("lon_u", "lat_u")}


def test_overrides(parse, tmp_path):
    config = parse("", "", "inflation.rtps=0.5", "output.directory=a b", "observations.0.file='x'")
    assert config.inflation.rtps == 0.5
    assert config.output.directory == tmp_path / "a b"
    assert as_data(config)["observations"][0]["file"] == "x"


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("inflation.rtsp=1", "--set: inflation.rtsp .* mean rtp"),
        ("inflation.rtps=2", "--set: inflation.rtps: expected a number <= 1"),
        ("rtps", "section.key=value"),
        ("observations.3.file=x", "counted from 0"),
    ],
)
def test_bad_overrides(parse, override, message):
    with pytest.raises(InputError, match=message):
        parse("", "", override)


@pytest.mark.parametrize("part", ["a.", '"a" . ', "'a'."])
@pytest.mark.parametrize("line", ["%sb = 1", "[%sb]", "c = { %sb = 1 }"])
def test_a_key_of_very_many_parts_is_refused_before_it_is_parsed(tmp_path, line, part):
    (tmp_path / "letkf.toml").write_text("# a.b.c\n" + line % (part * 20_000))
    with pytest.raises(InputError, match=r"over 100 dotted parts \(at line 2\)"):
        Document(tmp_path / "letkf.toml")
