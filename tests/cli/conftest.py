import multiprocessing
import os
from unittest import mock

import pytest
from cli.commands import ROOT, fit


@pytest.fixture(autouse=True)
def isolated(tmp_path, monkeypatch):
    """Keep a command's runs/, its environment variables and its processes to one test."""
    monkeypatch.chdir(tmp_path)
    paths = os.pathsep.join(map(str, (ROOT, ROOT / "tests")))
    with mock.patch.dict(os.environ, PYTHONPATH=paths):
        yield
    for child in multiprocessing.active_children():
        child.kill()


@pytest.fixture(scope="session")
def unbroken(tmp_path_factory, private_cache):
    """A finished run of the tiny VMC config. Copy it before changing it."""
    folder = tmp_path_factory.mktemp("unbroken")
    with mock.patch.dict(os.environ):
        assert fit(folder) == 0
    return folder
