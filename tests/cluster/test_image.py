"""Run by `.ci/image`, which builds the image."""

import os
import subprocess

import pytest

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


def test_the_default_command_runs_the_demo_on_two_ranks(container):
    words = "{{range .OCIv1.Config.Cmd}}{{.}} {{end}}"
    command = buildah("inspect", "--format", words, container).split()
    assert "2 ranks" in buildah("run", container, "--", *command, "--set", "cycle.count=10")
    assert buildah("run", container, "--", "find", "/work", "-name", "history.nc")
