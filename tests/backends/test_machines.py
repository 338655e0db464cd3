"""Back ends, threads, and what a user is told when a layer leaves its kernel."""

import logging
import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest
import torch

import eqlayers
from eqlayers import Convolution, EquivariantLinear
from eqlayers.backends.cpu import library
from eqlayers.backends.tensors import note_leaving
from tests.backends.backends import KERNELS, each_kernel, running_on
from tests.reference import close

ROOT = Path(__file__).parents[2]
on_linux = pytest.mark.skipif(sys.platform != "linux" or not KERNELS, reason="it reads /proc, and needs the kernels")


def run(script, **options):
    environment = {key: value for key, value in os.environ.items() if key != "EQLAYERS_BACKEND"}
    result = subprocess.run([sys.executable, "-c", script], env=environment, capture_output=True, text=True, **options)
    assert not result.returncode, result.stderr
    return result


def test_the_kernel_is_built():
    assert "baseline" in KERNELS or not os.environ.get("CI")
    assert eqlayers.backend() == os.environ.get("EQLAYERS_BACKEND", library.available()[0])


@pytest.mark.long
@pytest.mark.parametrize("name, printed", [("torch", "torch"), ("sse9", "no such back end; choose from")])
def test_the_environment_forces_a_back_end(name, printed):
    script = "import eqlayers; print(eqlayers.backend())"
    environment = {**os.environ, "EQLAYERS_BACKEND": name}
    result = subprocess.run([sys.executable, "-c", script], env=environment, capture_output=True, text=True)
    assert printed in result.stdout + result.stderr


@pytest.mark.long
def test_a_forked_child_of_a_process_that_used_threads():
    script = """
import os, signal, torch, eqlayers
torch.set_num_threads(2)
layer, x = eqlayers.EquivariantLinear("4xT2", "4xT2").requires_grad_(False), torch.randn(200, 36)
y = layer(x)
if not os.fork():
    signal.alarm(30)
    os._exit(int(abs(layer(x).numpy() - y.numpy()).max() > 1e-5))
assert os.wait()[1] == 0
"""
    run(script)  # on a kernel: torch's own operations would wait for the parent's threads


@pytest.mark.long
@on_linux
def test_the_kernels_use_torch_s_threads_and_create_none():
    """Through the stable interface, and through the OpenMP runtime, as on a torch before 2.10."""
    run("""
import os, struct, time, torch, eqlayers
from eqlayers.backends.cpu import library
torch.set_num_threads(6)
layer = eqlayers.EquivariantLinear("32xT2", "32xT2").requires_grad_(False)
x = torch.randn(3000, 288).sin()
expected = x @ layer.matrix().T
threads = set(os.listdir("/proc/self/task"))
assert library._pool[1]
for pool in (library._pool, (0, library._pool[1])):
    library._load(library.chosen).use_pool(struct.pack("2q", *pool))
    for rows in (3000, 20, 3000, 50):
        assert (layer(x[:rows]) - expected[:rows]).abs().max() < 1e-4
        assert set(os.listdir("/proc/self/task")) <= threads
runtimes = {line.split("/")[-1] for line in open("/proc/self/maps") if "libgomp" in line or "libomp" in line}
assert len(runtimes) == 1, runtimes
""")


@each_kernel
def test_torch_geometric_s_edge_index_stays_on_the_kernel(backend):
    edge_index = pytest.importorskip("torch_geometric").EdgeIndex([[0, 1, 2], [1, 0, 0]])
    conv = Convolution("4x0e", "1o", "4x1o")
    inputs = torch.randn(3, 4), torch.randn(3, 3), torch.randn(3, 4)
    with running_on(backend) as call:
        y = conv(*inputs, edge_index)
    assert call.called and type(y) is torch.Tensor
    close(y, conv(*inputs, edge_index.as_tensor()), 1e-6)
    with pytest.raises(IndexError, match="holds 2"):
        conv(inputs[0][:2], *inputs[1:], edge_index)


def test_leaving_the_kernel_is_logged_once_with_the_reason(caplog):
    class Marked(torch.Tensor):
        pass

    note_leaving.cache_clear()
    layer, x = EquivariantLinear("2xT1", "T1"), torch.randn(3, 6)
    with caplog.at_level(logging.INFO, "eqlayers"):
        for _ in range(2):
            layer(x.as_subclass(Marked))
            torch.func.jvp(layer, (x,), (x,))
            with torch.autocast("cpu"):
                layer(x)
    assert [caplog.text.count(reason) for reason in ("a Marked", "forward-mode", "autocast")] == [1, 1, 1]


@pytest.mark.long
def test_a_failed_build_gives_a_wheel_for_any_python_that_warns_once(tmp_path):
    source = tmp_path / "source"
    shutil.copytree(ROOT / "eqlayers", source / "eqlayers", ignore=shutil.ignore_patterns("*.so", "*.dll"))
    for name in ("eqlayers_run.py", "setup.py", "pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, source)
    environment = {**os.environ, "CXX": "no-such-compiler", "EQLAYERS_CXXFLAGS": ""}
    subprocess.run([sys.executable, "setup.py", "bdist_wheel"], cwd=source, env=environment, check=True)
    (wheel,) = (source / "dist").glob("*-py3-none-*.whl")
    zipfile.ZipFile(wheel).extractall(tmp_path)
    script = """
import sys, warnings, torch, eqlayers
warnings.simplefilter("always", RuntimeWarning)
layer = eqlayers.EquivariantLinear("T1", "T1")
print(eqlayers.backend(), "so far", file=sys.stderr)
layer(layer(torch.ones(3)))
"""
    before, after = run(script, cwd=tmp_path).stderr.split("torch so far")
    assert "not built" not in before and after.count("were not built") == 1 and "GCC or Clang" in after
