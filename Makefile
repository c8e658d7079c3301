PYTHON ?= python3
BIN := .venv/bin
# uv installs in a fraction of pip's time. Bytecode is compiled once, since every test process imports JAX.
INSTALL := $(BIN)/uv pip install --quiet --compile-bytecode --python $(BIN)/python

.PHONY: demo test test-slow lint docs pictures test-versions benchmarks experiments gpu-check gpu-report

demo: .venv/installed
	$(BIN)/jaxseason sweep malaria_immunity:persistence --vary alpha_n=0.1:0.9:200 --vary d_v=0.03:0.12:200 \
		-o demo.nc --plot demo.png

test: .venv/installed-for-tests
	$(BIN)/python -m pytest -n auto --dist loadfile $(ARGS)

# Most compile whole programs for another kind of model.
test-slow: .venv/installed-for-tests
	$(BIN)/python -m pytest -n auto -m slow $(ARGS)

lint: .venv/installed-for-tests
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/installed-for-tests
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build
	@echo "To read it: $(BIN)/python -m http.server --bind 127.0.0.1 --directory build/site"

pictures: .venv/installed-for-tests
	$(BIN)/python -m manual $(ARGS)

# The quick tests on the lowest versions that pyproject.toml allows, and on the newest, each in a new environment.
# Old libraries use what their own newer dependencies deprecate, so those warnings are no errors here.
QUICK ?= tests/tables tests/results tests/plot tests/cli/test_cli.py tests/climate/test_netcdf.py \
	tests/climate/test_gridded.py tests/test_forcing.py tests/sensitivity/test_elasticities.py
test-versions: | $(BIN)/uv
	set -e; for versions in lowest-direct highest; do \
		$(BIN)/uv venv --quiet --clear --python $(BIN)/python build/$$versions; \
		$(BIN)/uv pip install --quiet --python build/$$versions/bin/python --resolution $$versions \
			--editable '.[maps]' 'pytest>=8' 'hypothesis>=6.100'; \
		build/$$versions/bin/python -m pytest -W ignore::DeprecationWarning $(QUICK); \
	done

benchmarks: .venv/installed
	$(BIN)/python -m benchmarks.speed $(ARGS)

experiments: .venv/installed-for-tests
	$(BIN)/python -m experiments $(ARGS)

# An environment of its own, since JAX for CUDA takes 3 GB. It needs no GPU.
gpu-check: .venv-gpu/installed
	.venv-gpu/bin/python -m benchmarks.gpu_check $(ARGS)

# For a machine that has a GPU: its tests, then its speed beside plain JAX there, and then that of one CPU core.
SPEED := .venv-gpu/bin/python -m benchmarks.speed --sections peers --peers plain_jax $(ARGS)
gpu-report: .venv-gpu/installed
	.venv-gpu/bin/python -c "import jax; print(jax.devices('gpu'))"
	.venv-gpu/bin/python -m pytest -m '' tests/execution/test_devices.py tests/execution/test_back_ends.py
	XLA_PYTHON_CLIENT_PREALLOCATE=false $(SPEED) --output benchmarks/results/gpu
	JAX_PLATFORMS=cpu $(SPEED) --output benchmarks/results/cpu
	XLA_PYTHON_CLIENT_PREALLOCATE=false .venv-gpu/bin/python -m benchmarks.back_ends

.venv-gpu/installed: pyproject.toml | $(BIN)/uv
	$(BIN)/uv venv --quiet --allow-existing --python $(BIN)/python .venv-gpu
	$(BIN)/uv pip install --quiet --python .venv-gpu/bin/python --editable '.[cuda,test]'
	touch $@

$(BIN)/uv:
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --disable-pip-version-check uv

.venv/installed: pyproject.toml | $(BIN)/uv
	$(INSTALL) --editable .
	touch $@

.venv/installed-for-tests: pyproject.toml | $(BIN)/uv
	$(INSTALL) --editable '.[test,docs]'
	touch $@ .venv/installed
