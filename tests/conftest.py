import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def lacking():
    """Call with a reason when a tool or data set is absent: a skip, or in CI a failure."""
    return pytest.fail if os.environ.get("CI") else pytest.skip


@pytest.fixture(scope="session")
def shared(lacking):
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not (folder / "data").is_dir():
        lacking("the real event logs in ../shared are absent")
    return folder


@pytest.fixture(autouse=True, scope="session")
def _own_key_folder(tmp_path_factory):
    """No test may touch the default key of whoever runs it."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_DATA_HOME", str(tmp_path_factory.mktemp("data-home")))
        yield


def pytest_make_parametrize_id(val, argname):
    """Archives hold the time of their making, and parallel workers must agree on test ids."""
    return argname if isinstance(val, bytes) else None
