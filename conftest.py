import gc
import importlib.util
import os

import pytest
import torch
from hypothesis import HealthCheck, settings

if importlib.util.find_spec("mace"):
    importlib.import_module("mace")  # its e3nn cannot be imported before it

os.environ["MPLBACKEND"] = "Agg"
if "PYTEST_XDIST_WORKER" in os.environ:  # the workers fill the cores already
    os.environ["OMP_NUM_THREADS"] = "1"
    torch.set_num_threads(1)

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=40,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_collection_finish():
    gc.freeze()  # or each full collection walks through all that torch and Lightning hold


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)
