import subprocess
import sys

import numba.core.caching
import pytest

from letkf_models.compiling import compiled
from letkf_models.lorenz63 import Lorenz63
from letkf_models.registry import find


def test_finds_a_class_by_its_path():
    assert find("letkf_models.lorenz63:Lorenz63") is find("lorenz63") is Lorenz63


@pytest.mark.parametrize(
    ("name", "message"),
    [("lorenz", "lorenz63, lorenz96"), ("nowhere:Model", "PYTHONPATH"), ("math:pi", "no class pi")],
)
def test_says_what_is_wrong(name, message):
    with pytest.raises(ValueError, match=message):
        find(name)


def test_imports_only_the_model_asked_for():
    code = "import sys, letkf_models.registry as r; r.find('lorenz63'); print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "letkf_models.lorenz63" in modules
    assert not {"numba", "scipy", "jax"} & set(modules)


def test_compiles_where_no_cache_can_be_written(monkeypatch):
    def refuse(_):
        raise PermissionError

    monkeypatch.setattr(numba.core.caching._CacheLocator, "ensure_cache_path", refuse)
    assert compiled(lambda x: x + 1)(1) == 2
