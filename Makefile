PYTHON ?= python3
VENV ?= .venv

.PHONY: demo test lint cuda-extras

demo: $(VENV)/.installed
	$(VENV)/bin/gpuaslt demo

test: $(VENV)/.installed-test
	$(VENV)/bin/pytest --numprocesses 2 --dist loadfile $(TESTS)

lint: $(VENV)/.installed-test
	$(VENV)/bin/ruff check .
	$(VENV)/bin/mypy
	$(VENV)/bin/lint-imports --no-cache

cuda-extras: $(VENV)/.installed-test
	$(VENV)/bin/python tests/backends/cuda_extras.py cuda12 cuda13

$(VENV)/bin/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(VENV)/bin/pip
	$(VENV)/bin/pip install --quiet --editable '.[service]'
	touch $@

# EXTRAS=,cuda12 adds CuPy and NVRTC, for the CUDA tests.
$(VENV)/.installed-test: pyproject.toml | $(VENV)/bin/pip
	$(VENV)/bin/pip install --quiet --editable '.[test$(EXTRAS)]'
	touch $@ $(VENV)/.installed
