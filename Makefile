PYTHON ?= python3
VENV ?= .venv

.PHONY: demo test test-cuda test-gpu test-drivers test-builds test-images lint cuda-extras

demo: $(VENV)/.installed
	$(VENV)/bin/gpuaslt demo

# Three workers keep two cores busy, since many tests wait for a server or a sound card.
test: $(VENV)/.installed-test
	$(VENV)/bin/pytest --numprocesses 3 --dist worksteal -m 'not further_drivers and not real_gpu' $(TESTS)

# On a GPU if there is one, and else on a simulated one, which needs g++. Both need EXTRAS=,cuda12.
test-cuda: $(VENV)/.installed-test
	PYTHONPATH=$(CURDIR)/tests/support/simulated_cuda/site:$(CURDIR)/tests/support \
		$(VENV)/bin/pytest --numprocesses 2 -k cuda -m 'not further_drivers and not real_gpu'

# It needs an NVIDIA GPU, EXTRAS=,cuda12, a torch for CUDA in the environment, and compute-sanitizer. None may be missing.
test-gpu: $(VENV)/.installed-test
	CI=true $(VENV)/bin/pytest --numprocesses 4 -m 'real_gpu or not further_drivers' -k 'real_gpu or cuda'

# Installs. The kernels under Oclgrind and NVRTC, and on PoCL 7.1, which micromamba fetches.
test-drivers: $(VENV)/.installed-test
	$(VENV)/bin/pytest --numprocesses 2 -m further_drivers
	$(VENV)/bin/python tests/devices/other_drivers.py $(VENV)/drivers

# The machine code of the other systems is built, and ARM's is run under qemu-user. Then the oldest dependencies.
test-builds: $(VENV)/.installed-test
	$(VENV)/bin/python tests/devices/other_systems.py $(VENV)/systems
	$(VENV)/bin/python tests/lower_bounds.py

# Both images are built, and the first answers a request. It needs buildah, mmdebstrap and root.
test-images: $(VENV)/.installed-test
	$(if $(filter 0,$(shell id -u)),,sudo) $(VENV)/bin/python tests/containers.py

lint: $(VENV)/.installed-test
	$(VENV)/bin/ruff check .
	$(VENV)/bin/mypy
	$(VENV)/bin/lint-imports --no-cache

cuda-extras: $(VENV)/.installed-test
	$(VENV)/bin/python tests/devices/cuda_extras.py cuda12 cuda13

$(VENV)/bin/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(VENV)/bin/pip
	$(VENV)/bin/pip install --quiet --editable '.[service]'
	touch $@

# EXTRAS=,cuda12 adds CuPy and NVRTC, for the CUDA tests.
$(VENV)/.installed-test: pyproject.toml | $(VENV)/bin/pip
	$(VENV)/bin/pip install --quiet --editable '.[test$(EXTRAS)]'
	touch $@ $(VENV)/.installed
