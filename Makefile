PYTHON ?= python3
BIN := $(CURDIR)/.venv/bin
export PATH := $(BIN):$(PATH)

PIPELINES := $(notdir $(wildcard pipelines/*))

.PHONY: $(PIPELINES) setup run lab lint test slow validate bench tutorial lowest docs demo-data lock

setup: .venv/ready

# Bytecode is compiled now, or every first notebook would pay for it.
.venv/ready: requirements.txt pyproject.toml
	test -x $(BIN)/uv || { $(PYTHON) -m venv .venv && $(BIN)/python -m pip install --quiet uv; }
	$(BIN)/uv pip install --quiet --python $(BIN)/python --compile-bytecode -r requirements.txt -e .
	$(BIN)/python -m compileall -q enmap_nb
	touch $@

run: setup data
	$(BIN)/dvc repro
	@echo "Open results/demo/reports/index.html; the reflectance is in results/demo/reports/l2a.html"

$(PIPELINES): setup data
	$(BIN)/dvc repro pipelines/$@/dvc.yaml

data: | setup
	$(BIN)/dvc pull data.dvc

lab: setup data
	$(BIN)/jupyter lab notebooks

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Each worker has one core, on which further threads of BLAS would only spin.
test: lint
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -n 2 --dist loadfile --no-loadscope-reorder

# The tests that are too long for CI.
slow: setup
	$(BIN)/pytest -m slow

validate: setup
	$(BIN)/python -m benchmarks accuracy $(TOPICS)

bench: setup
	$(BIN)/python -m benchmarks speed $(TOPICS)

# Installs outside the checkout, with the interpreter PYTHON, and runs the tutorial there. FROM=git installs the
# last commit by its URL instead of a wheel.
PACKAGE = $(if $(filter git,$(FROM)),git+file://$(CURDIR),"$$top"/*.whl)
tutorial: setup
	top=$$(mktemp -d) && trap 'rm -rf "$$top"' EXIT && \
	$(BIN)/uv build --quiet --wheel --out-dir "$$top" && $(BIN)/uv venv --quiet --python $(PYTHON) "$$top/venv" && \
	$(BIN)/uv pip install --quiet --python "$$top/venv" --compile-bytecode --constraint requirements.txt $(PACKAGE) && \
	cd "$$top" && PATH="$$top/venv/bin:$$PATH" python $(CURDIR)/tests/tutorial.py

# Installs outside the checkout with the lowest versions that pyproject.toml allows, and runs a tiny demo there.
lowest: setup
	top=$$(mktemp -d) && trap 'rm -rf "$$top"' EXIT && \
	$(BIN)/uv build --quiet --wheel --out-dir "$$top" && $(BIN)/uv venv --quiet --python $(PYTHON) "$$top/venv" && \
	$(BIN)/uv pip install --quiet --python "$$top/venv" --resolution lowest-direct -r pyproject.toml "$$top"/*.whl && \
	cd "$$top" && PATH="$$top/venv/bin:$$PATH" python $(CURDIR)/tests/smoke.py

# Writes the files that are made from the parameters' definitions.
docs: setup
	$(BIN)/python -c 'from enmap_nb.pipeline.workspace import demo_params as text; print(end=text())' > params.yaml
	$(BIN)/python -c 'from enmap_nb.pipeline.manual import reference_page as text; print(end=text())' > docs/parameters.md

# Remakes the demo's inputs, and the remote inside the repository from which a fresh clone pulls them.
demo-data: setup
	rm -rf data demo-remote && mkdir data
	$(BIN)/python -c 'import pathlib, enmap_nb.pipeline.workspace as w; w.write_demo_data(pathlib.Path())'
	$(BIN)/dvc add data && $(BIN)/dvc push data.dvc

lock:
	$(BIN)/uv pip compile --quiet --universal --python-version 3.11 --extra test --no-header --no-annotate \
		pyproject.toml -o requirements.txt
