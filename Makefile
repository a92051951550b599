PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# Packages are installed uncompiled, which is quicker, so what gets imported must be cached.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-all test-lowest lint docs pictures notebooks bench bench-all bench-quick gpu-check

demo: $(VENV)/.all
	$(BIN)/kron-gp demo

# A worker for each core leaves none for the threads of BLAS, or of the programs that tests start.
test test-all test-lowest: export OMP_NUM_THREADS := 1

test: $(VENV)/.dev
	$(BIN)/pytest -q -n auto --maxprocesses 4 --dist worksteal -m "not long"

test-all: $(VENV)/.dev
	$(BIN)/pytest -q -n auto --maxprocesses 4 --dist worksteal

# In an environment of its own, with each package at the lower bound that pyproject.toml states.
test-lowest:
	$(PYTHON) -m venv build/lowest
	grep -oE '"[A-Za-z0-9_]+>=[0-9.]+' pyproject.toml | sed 's/"//; s/>=/==/' | grep -v setuptools > build/lowest.txt
	build/lowest/bin/pip install -q -c build/lowest.txt -e ".[all]" botorch pyro-ppl scikit-learn pytest pytest-xdist hypothesis
	build/lowest/bin/pytest -q -n auto --maxprocesses 4 --dist worksteal -m "not long"

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.dev
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build

pictures: $(VENV)/.dev
	$(BIN)/python docs/site/pictures.py
	$(BIN)/python docs/site/peers.py

notebooks: $(VENV)/.dev
	$(BIN)/python docs/site/notebooks.py

# The README's figures, and every script. Each is a script with its parts.
HEADLINES := "colorado.py one_term" "maps.py modis" "gaps.py video_fit" "tenfold.py counts" \
	"fill.py modis tmax"
SCRIPTS := $(addsuffix .py,colorado maps beyond maxima planner drop_in gaps kalman batches curves chicago laplace gibbs gpfa fill tables speed \
	tenfold distributed)

bench: RUNS := $(HEADLINES)
bench-all: RUNS := $(SCRIPTS)
bench bench-all: $(VENV)/.benchmarks
	@status=0; for run in $(RUNS); do $(BIN)/python benchmarks/$$run $(FLAGS) || status=1; done; \
		$(BIN)/python benchmarks/results.py; exit $$status

bench-quick:
	$(MAKE) bench-all FLAGS="--quick $(FLAGS)"

# On what PYTHON has already, since a machine with a GPU may have no network.
gpu-check:
	PYTHONPATH="$(CURDIR)$${PYTHONPATH:+:$$PYTHONPATH}" PYTHONUNBUFFERED=1 $(PYTHON) benchmarks/gpu.py $(FLAGS)

# torch goes first, so that a build already chosen for this machine is the one the rest resolves against.
$(VENV)/.%: pyproject.toml constraints.txt
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(BIN)/pip install -q --no-compile -c constraints.txt "$$(grep '^torch==' constraints.txt)"
	$(BIN)/pip install -q --no-compile -c constraints.txt -e ".[$*]"
	touch $@
