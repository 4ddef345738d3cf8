import doctest
import pydoc
import re
import typing

import numpy as np
import pytest

from datasets import LOCAL, dataset, frame, same_bits
from letkf_mpi import InputError, analyze, analyze_part
from letkf_mpi.api.settings import Call


def test_the_help_s_example_runs():
    (example,) = doctest.DocTestFinder().find(analyze, globs={})
    outcome = doctest.DocTestRunner().run(example)
    assert outcome.attempted and not outcome.failed


def test_the_help_is_short_in_types_and_names_only_real_settings():
    shown = pydoc.render_doc(analyze, renderer=pydoc.plaintext)
    assert shown.index("Assimilate observations") < 300
    listed, checked = shown[shown.index("**settings : dict") : shown.index("Returns")], 0
    sections = typing.get_type_hints(Call)
    margin = re.search(r"^( +)localization$", listed, re.M)[1]
    for section, body in re.findall(rf"^{margin}([a-z]+).*\n((?:{margin} .*\n)*)", listed, re.M):
        kind = (typing.get_args(sections[section]) or [sections[section]])[0]
        for names in re.findall(r"^ +(\w+(?:, \w+)*)  ", body, re.M):
            assert set(names.split(", ")) <= set(kind.__struct_fields__)
            checked += 1
    assert checked > 10


def test_arguments_may_be_named():
    plain = analyze(dataset(), frame(), localization=LOCAL)
    named = analyze(table=frame(), background=dataset(), localization=LOCAL)
    part = analyze_part(
        part=dataset(), table=frame(), communicator=None, region={}, localization=LOCAL
    )
    assert same_bits(named.ensemble.t, plain.ensemble.t)
    assert same_bits(part.ensemble.t, plain.ensemble.t)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"part": "members.nc"}, "not a str; open it with xarray"),
        ({"part": frame(), "table": dataset()}, "ensemble comes first"),
        ({"part": np.zeros((3, 4))}, "not a ndarray"),
        ({"table": None}, "`table` must be a DataFrame.* not None"),
        ({"table": np.zeros((3, 4))}, "`table` must be"),
        ({"table": [frame(), 3]}, "`table` must be"),
        ({"table": frame().value}, "not a Series"),
        ({"after": dataset()}, "`after` must be the Analysis"),
        ({"communicator": "world"}, "`communicator` must be"),
        ({"region": slice(0, 3)}, "`region` must be a dict"),
        ({"observations": frame()}, "give the observations as `table`"),
        ({"observations": frame().to_xarray()}, "give the observations as `table`"),
        ({"ensemble": dataset()}, "ensemble must be a dict"),
        ({"inflation": 1.1}, "is a section.* inflation.multiplicative"),
        ({"localization": 500}, "is a section.* localization.horizontal_km"),
        ({"localization": "near"}, "localization is a section"),
        ({"localization": frame()}, "localization is a section"),
        ({"localization": {"horizontal_km": "500"}}, "expected a number, got text"),
        ({"localization": {"radius": 500}}, "Did you mean horizontal_km"),
        ({"localization": {"types": {"t": {"cutoff": 5}}}}, "Did you mean horizontal_km"),
        ({"radius": 500}, "Did you mean localization.horizontal_km"),
        ({"inflation": {"rho": 2}}, "Did you mean multiplicative"),
        ({"rtps": 0.5}, 'write inflation={"rtps": ...}'),
        ({"variables": ["t"]}, 'expected a dict.* write ensemble={"variables"'),
        ({"ensemble": {"variables": {"t": 1}}}, "ensemble.variables must be a list$"),
        ({"part": dataset().fillna(0).astype(int)}, "no floating-point field"),
    ],
)
def test_a_wrong_argument_is_refused(given, message):
    usual = {"part": dataset(), "table": frame(), "communicator": None, "region": {}}
    with pytest.raises(InputError, match=message):
        analyze_part(**usual | {"localization": LOCAL} | given)


@pytest.mark.parametrize(
    ("args", "keywords"),
    [
        ([dataset()], {"observations": frame()}),
        ([], {"ensemble": dataset(), "table": frame()}),
        ([dataset(), frame(), LOCAL], {}),
    ],
)
def test_a_misnamed_argument_is_shown_the_call(args, keywords):
    with pytest.raises(InputError, match=r"Call analyze\(background, table, localization="):
        analyze(*args, **keywords)
