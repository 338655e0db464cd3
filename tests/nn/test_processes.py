"""Every layer under FSDP2, and ``BatchNorm``'s shared statistics, on two processes."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import torch


@pytest.mark.long
@pytest.mark.parametrize("check", ["fsdp", "batch_norm"])
def test_on_two_processes(check, tmp_path):
    if check == "fsdp" and torch.__version__ < "2.7":
        pytest.skip("this torch cannot run FSDP2 on a CPU")

    def run(rank):
        command = [sys.executable, "-m", "tests.nn.processes", check, str(rank), str(tmp_path / "store")]
        variables = (
            os.environ | {"OMP_NUM_THREADS": "1"} | ({"GLOO_SOCKET_IFNAME": "lo"} if sys.platform == "linux" else {})
        )
        return subprocess.run(
            command, cwd=Path(__file__).parents[2], env=variables, capture_output=True, text=True, timeout=300
        )

    with ThreadPoolExecutor(2) as pool:
        results = list(pool.map(run, range(2)))
    assert [result.returncode for result in results] == [0, 0], "\n".join(result.stderr for result in results)
