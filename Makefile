# Each target makes its own virtual environment. Only Python 3.11+ and make are needed.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
ONE_THREAD := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1

.PHONY: run test lint docs notebooks bench accuracy stress gallery clean

# The folder is this target's own, so the demonstration can be repeated.
run: $(VENV)/.base
	rm -rf out/make-run
	$(BIN)/cvxjko run barenblatt --out out/make-run
	$(BIN)/cvxjko prove out/make-run --step -1 --quiet

# Many tests start Python anew, and each would compile the package where bytecode is not kept.
test: $(VENV)/.test
	$(BIN)/python -m compileall -q cvxjko
	$(ONE_THREAD) $(BIN)/python -m pytest -q -n 2 --dist worksteal

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.docs
	$(ONE_THREAD) $(BIN)/python docs/site/build.py

notebooks: $(VENV)/.notebooks
	$(BIN)/python docs/site/notebooks.py

bench: $(VENV)/.bench
	$(ONE_THREAD) $(BIN)/python benchmarks/speed.py
	$(ONE_THREAD) $(BIN)/python benchmarks/convex_regression.py
	$(ONE_THREAD) $(BIN)/python benchmarks/dimensions.py volumes steps

accuracy: $(VENV)/.bench
	$(ONE_THREAD) $(BIN)/python benchmarks/accuracy.py
	$(ONE_THREAD) $(BIN)/python benchmarks/rooms.py
	$(ONE_THREAD) $(BIN)/python benchmarks/stated_accuracy.py
	$(ONE_THREAD) $(BIN)/python benchmarks/dimensions.py identities flows

stress: $(VENV)/.base
	$(BIN)/python benchmarks/stress.py
	for space in interval circle torus polyhedron periodic-cuboid; do \
	  $(BIN)/python benchmarks/stress.py --steps 500 --space $$space || exit 1; done
	$(BIN)/python benchmarks/stress_flows.py
	$(BIN)/python benchmarks/stress_simulations.py
	$(BIN)/python benchmarks/stress_rooms.py
	$(BIN)/python benchmarks/stress_proofs.py
	$(BIN)/python benchmarks/random_models.py

gallery: $(VENV)/.base
	$(ONE_THREAD) $(BIN)/python docs/site/gallery.py

clean:
	rm -rf $(VENV) build *.egg-info

$(VENV)/.base: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --disable-pip-version-check -e .
	touch $@

$(addprefix $(VENV)/.,test lint docs notebooks bench): $(VENV)/.%: $(VENV)/.base
	$(BIN)/python -m pip install --quiet --disable-pip-version-check -e ".[$*]"
	touch $@
