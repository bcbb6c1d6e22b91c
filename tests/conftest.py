import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
from click.testing import CliRunner
from hypothesis import HealthCheck, settings

from distopt.cli.main import main

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def cli():
    """Runs the command line in this process. An uncaught exception fails the test."""

    def invoke(*words):
        return CliRunner().invoke(main, [str(word) for word in words], catch_exceptions=False)

    return invoke


@pytest.fixture
def judge():
    """The verdict of a schedule checker that shares no code with distopt."""
    script = os.environ.get("DISTOPT_JUDGE", "")
    if not Path(script).is_file():
        pytest.skip("set DISTOPT_JUDGE to the path of check_schedule.py")

    def verdict(study, folder):
        command = [sys.executable, script, str(study), str(Path(folder, "schedule.arrow"))]
        return json.loads(subprocess.run(command, capture_output=True, check=False).stdout)

    return verdict
