import pytest

from tests.molecules.helpers import train


@pytest.fixture(scope="session")
def finished_run(tmp_path_factory):
    return train(tmp_path_factory.mktemp("runs") / "reference")
