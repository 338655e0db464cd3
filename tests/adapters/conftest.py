import pytest

import eqlayers


@pytest.fixture(autouse=True)
def _kernels():
    if eqlayers.backend() == "torch":
        pytest.skip("without the kernels, accelerate changes nothing")
