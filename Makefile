# Each target sets up what it needs in .venv. It takes Python 3.14 or later.
VENV ?= .venv
BIN := $(VENV)/bin
# 3.14 comes first, since h5py has no build for 3.15. The second directory is for pyenv, whose shims
# all fail here if the version in .python-version is not installed.
PYTHON ?= $(shell for directory in . /; do for name in python3.14 python3 python3.15; do \
	(cd $$directory && $$name -c 'import sys; assert sys.version_info >= (3, 14); \
	print(sys.executable)') 2>/dev/null && exit; done; done)
# Three keep two cores busy, since many tests wait for a daemon.
TEST_PROCESSES ?= 3
BASE ?= HEAD
BENCHMARKS ?= analysis daemon scrape memory
# What the first two play: the MIT-BIH Arrhythmia Database if it is here, else a few of its
# records from PhysioNet.
QRSMON_DATA ?= ../shared/data
RECORDS ?= $(or $(wildcard $(QRSMON_DATA)/mitdb),mitdb/100 mitdb/119 mitdb/208 mitdb/233)

.PHONY: help demo test soak lint scorecard figures train bench docs constraints clean
.NOTPARALLEL:
.PRECIOUS: $(VENV)/.has-%

help:
	@echo 'make demo       synthetic patients, live; ARGS=mitdb/208 plays a record'
	@echo 'make test       the tests; ARGS goes to pytest'
	@echo 'make soak       half an hour of freezes, resets and kills; ARGS="--minutes 5 --seed 1"'
	@echo 'make lint       ruff, mypy and the rules for imports'
	@echo 'make scorecard  accuracy beside BASE=COMMIT; ROWS="qrs label" picks rows, ARGS=--plot'
	@echo 'make figures    score the report-only records into docs/figures.md, once a release'
	@echo 'make train      fit the stale weights; ARGS=--list-stale only lists them'
	@echo 'make bench      speed and memory; BENCHMARKS=memory picks one'
	@echo 'make docs       build the manual as a site, in site/'
	@echo 'make clean      remove $(VENV)'

demo: $(VENV)/.has-runtime
	@$(BIN)/qrsmon demo $(ARGS)

# The kernels are compiled first, or every test process would compile them at once.
test: $(VENV)/.has-dev
	$(BIN)/python -c 'from monitor.analysis.batch import compile_kernels; compile_kernels()'
	$(BIN)/pytest --numprocesses $(TEST_PROCESSES) --dist loadfile $(ARGS)

soak: $(VENV)/.has-dev
	$(BIN)/python -m tests.soak $(ARGS)

lint: $(VENV)/.has-dev
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

scorecard: $(VENV)/.has-bench
	@$(BIN)/python -m benchmarks.scorecard compare --base $(BASE) $(ARGS) $(ROWS)

figures: $(VENV)/.has-bench
	$(BIN)/python -m benchmarks.scorecard figures

train: $(VENV)/.has-train
	$(BIN)/python -m training $(ARGS)

bench: $(BENCHMARKS:%=bench-%)

bench-%: $(VENV)/.has-bench
	$(BIN)/python benchmarks/$*.py $(if $(filter analysis daemon,$*),$(RECORDS)) $(ARGS)

docs: $(VENV)/.has-docs
	$(BIN)/python docs/commands.py
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict --config-file docs/site/mkdocs.yml

# Pins the versions that are installed, for CI.
constraints: $(VENV)/.has-dev
	$(BIN)/pip list --format freeze --exclude qrsmon --exclude pip --exclude setuptools \
		> constraints.txt

clean:
	rm -rf $(VENV)

$(BIN)/pip:
	@test -n '$(PYTHON)' || { echo 'qrsmon needs Python 3.14 or later; set PYTHON to one'; exit 1; }
	'$(PYTHON)' -m venv $(VENV)

$(VENV)/.has-%: pyproject.toml | $(BIN)/pip
	@echo 'Installing into $(VENV), which takes a minute or two the first time'
	$(BIN)/pip install --quiet --no-compile --disable-pip-version-check \
		--editable '.$(if $(filter-out runtime,$*),[$*])'
	@touch $@ $(if $(filter dev,$*),$(VENV)/.has-docs $(VENV)/.has-runtime)
