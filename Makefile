PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt
pinned = $(shell grep -E '^($(1))==' constraints.txt)
TORCH := $(call pinned,torch)
OLDEST_TORCH := torch==2.6.0
TRITON := triton==3.9.0
LAMMPS := $(call pinned,lammps|mpi4py|mpich)
CPP := $(wildcard eqlayers/backends/cpu/cpp/*)
# The tests that need torch, e3nn and SciPy alone.
LAYER_TESTS := tests/nn tests/backends tests/decomposition tests/spaces tests/groups
TEST_TOOLS := hypothesis pytest pytest-xdist scipy 'setuptools>=77'
VERSIONS := $(addprefix mace-torch-0.3.,17 16 15 14 13 12 6) $(addprefix nequip-0.,19.1 19.0 18.0) \
	$(addprefix sevenn-0.,13.0 12.1 12.0)

.PHONY: demo help docs wheel test-wheel test test-long test-slow test-mace test-tools test-oldest test-newest test-sanitize test-portable test-clang test-aarch64 test-windows
.PHONY: test-triton test-versions test-lammps-builds lint chart bench bench-gpu bench-models bench-screening bench-tools bench-qm9 bench-files bench-learning bench-uma

demo: $(VENV)/.molecules ## Train model=skeleton on QM9; ARGS takes the settings of eqlayers-train
	$(BIN)/eqlayers-train $(ARGS)

help: ## List these targets
	@awk -F ':.*## ' '/^[a-z].*:.*## / { printf "%-24s %s\n", $$1, $$2 }' Makefile

# Every page is read anew, so that no warning is missed.
docs: $(VENV)/.docs ## Build the manual into build/site
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning --doctree-dir build/doctrees docs build/site
	@echo "Open build/site/index.html"

# From a source archive, so that nothing of an earlier build gets in. With the flags set, a kernel that fails is an error.
wheel: $(VENV)-wheel/.ready ## Build a Linux wheel into dist
	rm -rf build/wheel dist/*.whl
	EQLAYERS_CXXFLAGS=-Werror $(VENV)-wheel/bin/python -m build --outdir build/wheel
	PATH="$(abspath $(VENV)-wheel/bin):$$PATH" auditwheel repair --plat manylinux_2_28_$$(uname -m) --only-plat \
		--wheel-dir dist build/wheel/*.whl

# Only the new environment's own commands are on the path, so there is no compiler.
test-wheel: wheel ## Run the README's example on that wheel, without a compiler
	$(PYTHON) -m venv --clear build/fresh
	export PATH=$(abspath build/fresh/bin) && pip install --quiet $(TORCH) && \
		pip install --quiet --only-binary :all: --constraint constraints.txt dist/*.whl && python -I tests/installed.py

test: $(VENV)/.dev ## Run the quick tests; ARGS is passed to pytest
	$(BIN)/pytest -q -n 2 --dist worksteal $(ARGS)

test-long: $(VENV)/.dev ## Run the tests that train, compile or start processes
	$(BIN)/pytest -q -n 2 --dist worksteal -m 'long and not slow and not tools' $(ARGS)

test-slow: $(VENV)/.dev ## Run each layer through Inductor and ONNX
	$(INSTALL) onnxruntime onnxscript
	$(BIN)/pytest -q -n 2 -m slow $(ARGS)

# Triton chooses between its compiler and its interpreter when it is imported.
INTERPRETED := TRITON_INTERPRET=1 EQLAYERS_BACKEND=triton
test-triton: $(VENV)/.triton ## Test the GPU kernels in Triton's interpreter, and compile them
	$(INTERPRETED) $(BIN)/pytest -q -n 2 --dist worksteal -m triton tests/gpu/test_interpreted.py $(ARGS)
	$(BIN)/pytest -q -n 2 --dist worksteal -m triton tests/gpu/test_compiled.py $(ARGS)

test-mace: $(VENV)-mace/.ready ## Test accelerate on MACE
	$(VENV)-mace/bin/pytest -q -n 2 --dist worksteal -m 'not slow' tests/tools/test_run_mace.py tests/adapters/test_mace*.py tests/adapters/test_e3nn.py tests/nn/test_saved_weights.py $(ARGS)
	$(VENV)-mace/bin/pytest -q -n 2 --dist worksteal -m mace tests/adapters/test_changes.py tests/adapters/test_saved_calculators.py tests/adapters/test_versions.py $(ARGS)

test-tools: $(VENV)/.tools ## Test accelerate and eqlayers-run on the other packages, and on LAMMPS
	$(BIN)/pytest -q -n 2 --dist worksteal -m tools tests/tools tests/adapters tests/molecules/training/test_consistency.py tests/test_crystals.py $(ARGS)

# Each version lies in a folder of its own, before the installed one on Python's path. Under a current torch,
# a MACE of 2024 loads no file without the second variable.
test-versions: $(addprefix test-version-,$(VERSIONS)) ## Test accelerate on each supported version of MACE, NequIP and SevenNet

test-version-mace-torch-%: $(VENV)-mace/.ready
	$(call with_version,$(VENV)-mace,mace-torch,-m mace)

test-version-nequip-%: $(VENV)/.tools
	$(call with_version,$(VENV),nequip,-m tools -k 'test_nequip')

test-version-sevenn-%: $(VENV)/.tools
	$(call with_version,$(VENV),sevenn,-m tools -k 'test_sevenn')

with_version = @echo "$(2) $*" && target=$(abspath build/versions/$(2)-$*) && \
	{ test -d $$target || $(1)/bin/pip install --quiet --no-deps --target $$target $(2)==$*; } && \
	PYTHONPATH=$$target TORCH_FORCE_NO_WEIGHTS_ONLY_LOAD=1 $(1)/bin/pytest -q --disable-warnings $(3) tests/adapters/test_versions.py $(ARGS)

# It needs micromamba. Debian's build is tried too, after: apt-get install python3-lammps python3-mpi4py
test-lammps-builds: $(VENV)/.tools ## Test other builds of LAMMPS
	$(call conda_lammps,openmpi,2025.07.22=cpu_*_openmpi_*)
	$(call conda_lammps,serial,2024.08.29=cpu_*_nompi_*)
	test -d build/lammps/wheel || $(BIN)/pip install --quiet --no-deps --target build/lammps/wheel lammps==2024.8.29.3.0
	$(BIN)/pytest -q -rs -m tools tests/tools/test_lammps_builds.py $(ARGS)

conda_lammps = test -d build/lammps/$(1) || micromamba create --yes --quiet --prefix $(abspath build/lammps/$(1)) \
	--override-channels --channel conda-forge 'lammps=$(2)' python=$$($(BIN)/python -c 'import sysconfig; print(sysconfig.get_python_version())')

test-oldest test-newest: test-%: $(VENV)-%/.ready ## Test the layers on the oldest or the newest torch
	$(VENV)-$*/bin/pytest -q -n 2 --dist worksteal -m 'not slow' $(LAYER_TESTS) tests/test_private_names.py \
		tests/adapters/test_e3nn.py tests/adapters/test_snapshot.py $(ARGS)

# These two build in a copy of the package, so that the usual libraries stay as they are.
copy_to = rm -rf $(1) && mkdir -p $(1) && cp -r eqlayers examples tests conftest.py eqlayers_run.py setup.py pyproject.toml README.md $(1) && \
	rm -f $(1)/eqlayers/backends/cpu/*.so
build_in = $(call copy_to,$(1)) && cd $(1) && export PYTHONPATH=. && $(2) $(abspath $(BIN))/python setup.py --quiet build_ext --inplace
KERNEL_TESTS = $(abspath $(BIN))/python -m pytest -q -n 2 --dist worksteal -m 'not slow' tests/backends/test_kernels.py \
	tests/simulation/test_radial.py tests/simulation/test_folding.py \
	tests/nn/test_grid.py::test_both_ways_agree_to_the_second_derivative $(ARGS)
SANITIZERS := -O1 -g1 -fsanitize=address,undefined -fno-sanitize-recover=all

test-sanitize: $(VENV)/.dev ## Test the C++ under ASan and UBSan
	$(call build_in,build/sanitize,EQLAYERS_CXXFLAGS="$(SANITIZERS)") && \
	LD_PRELOAD="$$($(CXX) -print-file-name=libasan.so) $$($(CXX) -print-file-name=libstdc++.so)" ASAN_OPTIONS=detect_leaks=0 \
		$(KERNEL_TESTS) --capture=sys tests/backends/test_programs.py

# On Debian: apt-get install clang g++-aarch64-linux-gnu qemu-user g++-mingw-w64-x86-64
test-portable: test-clang test-aarch64 test-windows ## Test the C++ with Clang and on aarch64, and compile it for Windows

# The second flag makes Clang refuse what it refuses for macOS 10.9.
test-clang: $(VENV)/.dev
	$(call build_in,build/clang,CXX=clang++ EQLAYERS_CXXFLAGS="-Werror -Xclang -faligned-alloc-unavailable") && \
	$(KERNEL_TESTS) tests/backends/test_machines.py

test-aarch64: $(VENV)/.dev
	$(call build_in,build/aarch64,CXX=aarch64-linux-gnu-g++ EQLAYERS_CXXFLAGS=-Werror) && \
	aarch64-linux-gnu-g++ -O1 tests/backends/emulated.cpp -o emulated && \
	EMULATOR="qemu-aarch64 -L /usr/aarch64-linux-gnu ./emulated eqlayers/backends/cpu/_baseline.so" \
		$(KERNEL_TESTS) -p tests.backends.emulated

test-windows: $(VENV)/.dev
	$(call build_in,build/windows,CXX=x86_64-w64-mingw32-g++ EQLAYERS_CXXFLAGS=-Werror) && \
	for name in baseline avx2 avx512; do \
		x86_64-w64-mingw32-objdump -p eqlayers/backends/cpu/_$$name.dll > listing && \
		grep -q linear_float32 listing && ! grep 'DLL Name: lib' listing || exit 1; \
	done

lint: $(VENV)/.dev ## Run ruff, mypy and clang-format
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/clang-format --dry-run -Werror $(CPP) eqlayers/lammps/*.cpp benchmarks/*.cpp tests/backends/*.cpp

bench: $(VENV)/.bench ## Time the layers and the published blocks
	$(BIN)/python -m benchmarks.linear
	$(BIN)/python -m benchmarks.layers
	$(BIN)/python -m benchmarks.high_rank
	$(BIN)/python -m benchmarks.blocks
	$(BIN)/python -m benchmarks.ordinary
	$(BIN)/python -m benchmarks.sphere
	$(BIN)/python -m benchmarks.grids
	$(BIN)/python -m benchmarks.choice
	$(BIN)/python -m benchmarks.subgroups linear building

chart: $(VENV)/.bench ## Time the linear layer, and draw the README's chart
	mkdir -p build
	$(BIN)/python -m benchmarks.linear --only peers > build/linear.md
	$(BIN)/python -m benchmarks.chart build/linear.md docs/images/speed.png

bench-gpu: $(VENV)/.triton ## Count the work of the GPU paths, and time them if there is a GPU
	$(BIN)/python -m benchmarks.gpu_counts
	$(BIN)/python -m benchmarks.gpu_times $(ARGS)

bench-models: $(VENV)/.bench $(VENV)-mace/.ready ## Time simulations and training with MACE, NequIP and SevenNet
	$(VENV)-mace/bin/pip install --quiet $(call pinned,symmetrix-xl)
	$(VENV)-mace/bin/python -m benchmarks.simulations mace symmetrix large
	$(BIN)/python -m benchmarks.simulations sevennet nequip convolution
	$(VENV)-mace/bin/python -m benchmarks.models mace hessians
	$(BIN)/python -m benchmarks.models nequip sevennet convolutions threads

bench-screening: $(VENV)/.tools $(VENV)-mace/.ready ## Time the published architectures; DATA is the folder of TensorNet's weights
	$(VENV)-mace/bin/python -m benchmarks.screening mpa mh1 omol
	DATA=$(DATA) $(BIN)/python -m benchmarks.screening oam omni tensornet

bench-tools: $(VENV)/.tools $(VENV)-mace/.ready ## Time other packages' trainers and LAMMPS; DATA is the folder of the molybdenum set
	DATA=$(DATA) $(VENV)-mace/bin/python -m benchmarks.tools mace
	DATA=$(DATA) $(BIN)/python -m benchmarks.tools nequip sevennet packaged allegro tace lammps
	$(BIN)/python -m benchmarks.subgroups symmetrize

bench-uma: $(VENV)-fairchem/.ready ## Time eSEN's block beside fairchem's
	$(VENV)-fairchem/bin/python -m benchmarks.uma

bench-learning: $(VENV)/.bench ## Train EquivariantMLP on tensor functions; ARGS is the data's folder
	$(BIN)/python -m benchmarks.learning $(ARGS)

bench-qm9: $(VENV)/.molecules ## Train model=skeleton and SchNet on QM9
	$(BIN)/python -m benchmarks.qm9 $(ARGS)

bench-files: $(VENV)/.molecules ## Train on public files of forces and tensors; ARGS is their folder
	$(BIN)/python -m benchmarks.files $(ARGS)
	$(BIN)/python -m benchmarks.reading

# torch comes first, at its pinned version, so that no other package picks a build.
$(VENV)/.torch: constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(INSTALL) $(TORCH)
	touch $@

$(VENV)/.tools: $(VENV)/.dev
	$(INSTALL) $(LAMMPS) $(call pinned,matgl|nequip-allegro|sevenn|tace)
	touch $@

# A build of torch for GPUs brings a Triton of its own, so constraints.txt must not pin one.
$(VENV)/.triton: $(VENV)/.dev
	$(BIN)/python -c 'import triton' 2>/dev/null || $(INSTALL) $(TRITON)
	touch $@

$(VENV)/.molecules $(VENV)/.bench: $(VENV)/.%: $(VENV)/.torch pyproject.toml setup.py $(CPP)
	$(INSTALL) --editable ".[$*]"
	touch $@

$(VENV)/.dev: $(VENV)/.torch pyproject.toml setup.py $(CPP)
	$(INSTALL) --editable ".[molecules,dev]"
	touch $@

$(VENV)/.docs: $(VENV)/.dev
	$(INSTALL) $(call pinned,furo|myst-parser|sphinx)
	touch $@

$(VENV)-wheel/.ready: constraints.txt
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/pip install --quiet $(call pinned,auditwheel|build|patchelf)
	touch $@

# MACE pins an e3nn of its own, so constraints.txt does not apply.
MACE := $(call pinned,mace-torch)
$(VENV)-mace/.mace: constraints.txt
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/pip install --quiet $(TORCH)
	$(@D)/bin/pip install --quiet $(MACE) $(TEST_TOOLS)
	touch $@

$(VENV)-mace/.ready: $(VENV)-mace/.mace pyproject.toml setup.py $(CPP)
	$(@D)/bin/pip install --quiet $(MACE) --editable ".[simulate]"
	touch $@

# fairchem-core also asks for packages that only a GPU or a cluster needs. These are the ones that it imports.
FAIRCHEM_NEEDS := ase ase-db-backends backoff clusterscope e3nn huggingface-hub hydra-core lmdb monty numba orjson \
	'setuptools<81' submitit tensorboard torchtnt wandb
$(VENV)-fairchem/.ready: constraints.txt pyproject.toml setup.py $(CPP)
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/pip install --quiet $(TORCH)
	$(@D)/bin/pip install --quiet --constraint constraints.txt $(FAIRCHEM_NEEDS) --editable .
	$(@D)/bin/pip install --quiet --no-deps $(call pinned,fairchem-core)
	touch $@

$(VENV)-oldest/.ready $(VENV)-newest/.ready: $(VENV)-%/.ready: pyproject.toml setup.py $(CPP)
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/pip install --quiet --upgrade $(if $(filter oldest,$*),$(OLDEST_TORCH),torch) $(TEST_TOOLS) ase --editable .
	touch $@
