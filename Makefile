# Every target builds what it needs in .venv. `make reproduce PROFILE=smoke OUT=output` changes the defaults.
PYTHON ?= python3
PROFILE ?= quick
OUT ?= .
BIN := .venv/bin
export PATH := $(CURDIR)/$(BIN):$(PATH)

.PHONY: reproduce test lint lab docs gallery bench bench-quality bench-models bench-tasks bench-planner bench-export

reproduce: .venv/has-paper  # the paper's tables and figures, in data/results and figures
	$(BIN)/tsallis-vimpc reproduce --profile $(PROFILE) --out "$(OUT)" $(ARGS)

test: lint  # the tests, the export check and every notebook
	$(BIN)/python -m compileall -q tsallis_vimpc  # hundreds of processes import it, and Python may be set to keep no bytecode
	OMP_NUM_THREADS=1 $(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist loadgroup $(ARGS)

lint: .venv/has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

lab: .venv/has-dev
	$(BIN)/jupyter lab nbs/index.ipynb $(ARGS)

# Quarto is the one on the PATH, or else conda-forge's, which works only inside its environment.
QUARTO := $(shell command -v quarto)
CONDA := $(firstword $(foreach tool,micromamba mamba conda,$(shell command -v $(tool))))

docs: .venv/has-dev $(if $(QUARTO),,.venv/quarto/bin/quarto)  # the site, in _docs
	rm -rf _proc
	$(if $(QUARTO),,"$(CONDA)" run --prefix "$(CURDIR)/.venv/quarto") $(BIN)/nbdev-docs
	$(BIN)/python scripts/site/links.py _docs

.venv/quarto/bin/quarto: | $(BIN)/pip
	@test -n "$(CONDA)" || { echo "The site needs Quarto. Install it from https://quarto.org/docs/get-started/," \
		"or install micromamba, mamba or conda, and make will fetch it."; exit 1; }
	"$(CONDA)" create --yes --quiet --prefix "$(CURDIR)/.venv/quarto" --override-channels --channel conda-forge "quarto>=1.9"

gallery: .venv/has-dev  # the animations of the README and the gallery, in docs/images
	$(BIN)/python scripts/gallery.py $(ARGS)

bench: .venv/has-bench  # run it on an idle machine
	$(BIN)/python benchmarks/run.py $(ARGS)
	$(if $(filter-out --publish,$(ARGS)),,$(BIN)/python benchmarks/contact.py $(ARGS))
	$(if $(filter-out --publish,$(ARGS)),,$(BIN)/python benchmarks/learned.py $(ARGS))
	$(if $(SCENES),$(BIN)/python benchmarks/tasks.py "$(SCENES)" --again $(filter --publish,$(ARGS)),@echo "The tasks were left out: they need SCENES=folder.")

bench-quality: .venv/has-bench  # how well the default controller, the paper's and pytorch_mppi control
	$(BIN)/python benchmarks/quality.py $(ARGS)

bench-models: .venv/has-bench  # which scenes in the folder SCENES compile, and how fast
	$(BIN)/python benchmarks/models.py $(if $(SCENES),"$(SCENES)") $(ARGS)

bench-tasks: .venv/has-dev  # the six tasks on the public scenes in SCENES, beside a predictive sampler
	$(BIN)/python benchmarks/tasks.py $(if $(SCENES),"$(SCENES)") $(ARGS)

bench-planner: .venv/has-dev  # a Planner in real time
	$(BIN)/python benchmarks/planner.py $(ARGS)

bench-export: .venv/has-dev  # an exported C library
	$(BIN)/python benchmarks/export.py $(ARGS)

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

.venv/has-%: pyproject.toml constraints.txt | $(BIN)/pip
	$(BIN)/pip install --quiet --constraint constraints.txt --editable ".[$*]"
	touch $@
