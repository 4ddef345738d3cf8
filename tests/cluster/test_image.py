"""Run by `.ci/image`, which builds the image."""

import os
import re
import subprocess
import tomllib

import pytest

from clusters import ROOT

IMAGE = os.environ.get("LETKF_TEST_IMAGE")
pytestmark = [pytest.mark.slow, pytest.mark.skipif(not IMAGE, reason="run by .ci/image")]


def buildah(*arguments):
    command = ["buildah", *arguments]
    done = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True, timeout=3600)
    return done.stdout.strip()


@pytest.fixture(scope="module")
def container():
    name = buildah("from", "--pull-never", IMAGE)
    yield name
    buildah("rm", name)


def test_the_user_is_not_root(container):
    assert buildah("run", container, "--", "id", "-u") == "1000"


def test_every_file_of_the_source_is_installed(container):
    """The image is made from the wheel, so this holds both to their profiles and coastlines."""
    listing = buildah(
        "run", container, "--", "find", "/opt/letkf", "-path", "*/letkf_*", "-type", "f"
    )
    installed = {line.partition("/site-packages/")[2] for line in listing.splitlines()}
    packages = ROOT / "letkf_mpi", ROOT / "driver/letkf_driver", ROOT / "models/letkf_models"
    source = {
        str(path.relative_to(package.parent))
        for package in packages
        for path in package.rglob("*")
        if path.is_file() and "__pycache__" not in path.parts
    }
    assert "letkf_driver/report/drawing/coastlines.npz" in source
    assert source - installed == set()


def test_every_dependency_can_be_imported(container):
    declared = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    names = ", ".join(re.match(r"\w+", requirement)[0] for requirement in declared)
    buildah("run", container, "--", "python", "-c", f"import {names}")


def test_the_default_command_runs_the_demo_on_two_ranks(container):
    words = "{{range .OCIv1.Config.Cmd}}{{.}} {{end}}"
    command = buildah("inspect", "--format", words, container).split()
    assert "2 ranks" in buildah("run", container, "--", *command, "--set", "cycle.count=10")
    assert buildah("run", container, "--", "find", "/work", "-name", "history.nc")
