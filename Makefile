PYTHON ?= python3
BIN := .venv/bin
TORCH := $(shell grep -o 'torch==[0-9.]*' pyproject.toml)

.PHONY: setup demo test quick lint

setup: .venv/.installed

# uv resolves and installs many times faster than pip. It keeps the torch that pip chose, which follows
# pip's own settings and so may be a CPU build.
.venv/.installed: pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --no-deps --no-compile uv $(TORCH)
	$(BIN)/uv pip install --quiet --python $(BIN)/python -e '.[dev]'
	touch $@

demo: setup
	$(BIN)/python examples/demo_photos.py demo/photos
	$(BIN)/qmfdist compress demo/photos demo/photos.zarr --overwrite
	$(BIN)/qmfdist audit demo/photos.zarr --report demo/report.html
	@echo "Open demo/report.html"

# The kernels are compiled first, or every process that the tests start would compile them at once.
test: setup
	$(BIN)/python -m qmfdist.jobs.precompile
	$(BIN)/python -m pytest -n 2 --dist loadfile

quick: setup
	$(BIN)/python -m qmfdist.jobs.precompile
	$(BIN)/python -m pytest -n 2 --dist loadfile -m "not slow"

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
