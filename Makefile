PYTHON ?= python3
BIN := .venv/bin
TORCH := $(shell grep -o 'torch==[0-9.]*' pyproject.toml)

.PHONY: setup services demo test quick lint compatible soak

setup: .venv/.installed

# uv resolves and installs many times faster than pip. It keeps the torch that pip chose, which follows
# pip's own settings and so may be a CPU build. Unlike pip it compiles no bytecode unless asked, and where
# Python may write none, every process would then take seconds longer to start.
.venv/.installed: pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --no-deps --no-compile uv $(TORCH)
	$(BIN)/uv pip install --quiet --compile-bytecode --python $(BIN)/python -e '.[dev]'
	$(BIN)/python -m compileall -q qmfdist cli
	touch $@

# What the tests of real services need, but for SLURM, which .ci/run installs. This needs micromamba.
services: .tools/minio/.installed .tools/newest/.installed

.tools/%/.installed: pyproject.toml .ci/environment | setup
	.ci/environment $*
	touch $@

demo: setup
	$(BIN)/python examples/demo_photos.py demo/tiles
	$(BIN)/qmfdist compress demo/tiles demo/tiles.zarr --overwrite
	$(BIN)/qmfdist info demo/tiles.zarr --report demo/dataset.html >/dev/null
	$(BIN)/qmfdist audit demo/tiles.zarr --probe --report demo/report.html
	@echo "Open demo/dataset.html to see the dataset, and demo/report.html for what compressing it costs."

# The kernels are compiled first, or every process that the tests start would compile them at once.
test: setup
	$(BIN)/python -m qmfdist.jobs.precompile
	$(BIN)/python -m pytest -n 2 --dist loadfile

quick: setup
	$(BIN)/python -m qmfdist.jobs.precompile
	$(BIN)/python -m pytest -n 2 --dist loadfile -m "not slow"

# Some of the tests, with the lowest versions that pyproject.toml allows and with the newest Python.
compatible: services .tools/lowest/.installed
	.ci/compatible lowest
	.ci/compatible newest

soak: .tools/minio/.installed
	$(BIN)/python tests/soak.py --kills 200

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
