PYTHON ?= python3
BIN := .venv/bin
SOURCE := core/ropewalk $(wildcard plugins/*/ropewalk_*/)
PACKAGES := $(filter-out %.egg-info/,$(SOURCE))
DECLARED := setup.py setup.cfg core/setup.cfg $(wildcard plugins/*/setup.cfg)
PIP_INSTALL := $(BIN)/pip install --quiet --disable-pip-version-check

.PHONY: install demo run test lint test-install bench bench-ledger bench-lookup bench-steady soak soak-year fuzz wheels lock deb test-deb clean

install: .venv/installed

# Everything for development. That includes what .venv/runnable stands for.
# pandas is for the lake's tests, and lies apart: where pyarrow finds it, every process spends 0.3 s on importing it.
.venv/installed: $(DECLARED)
	$(PYTHON) -m venv .venv
	$(PIP_INSTALL) --editable '.[dev]'
	$(PIP_INSTALL) --upgrade --no-deps --target .venv/pandas pandas python-dateutil six tzdata
	touch $@ .venv/runnable

# Only ropewalk and the libraries that it cannot run without.
.venv/runnable: $(DECLARED)
	$(PYTHON) -m venv .venv
	$(PIP_INSTALL) --editable .
	touch $@

demo: .venv/runnable
	$(BIN)/ropewalk demo --dir var/demo

run: .venv/runnable
	$(BIN)/ropewalk run -c etc/ropewalk.yaml --state-dir var

test: install
	$(BIN)/pytest -n 4 --dist worksteal $(ARGS)

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy $(PACKAGES)
	$(BIN)/lint-imports

test-install: install
	$(BIN)/tox -e wheel,git,parts,lowest $(ARGS)

bench: install
	PYTHONPATH=tests $(BIN)/python bench/run.py $(ARGS)

bench-ledger: install
	PYTHONPATH=tests $(BIN)/python bench/ledger.py $(ARGS)

bench-lookup: install
	PYTHONPATH=tests $(BIN)/python bench/lookup.py

bench-steady: install
	PYTHONPATH=tests $(BIN)/python bench/steady.py $(ARGS)

soak: install
	PYTHONPATH=tests $(BIN)/python -m soak.main $(ARGS)

soak-year: install
	PYTHONPATH=tests $(BIN)/python -m soak.year $(ARGS)

fuzz: install
	$(PIP_INSTALL) atheris
	$(BIN)/python fuzz/run.py $(ARGS)

wheels: install
	for part in . core plugins/*/; do $(BIN)/python -m build --outdir dist $$part || exit 1; done

lock: install
	$(PIP_INSTALL) uv
	UV=$(BIN)/uv packaging/renew-locks

deb:
	packaging/build-deb

# With PREVIOUS=FILE.deb, it also tries an upgrade from that older package.
test-deb: deb
	packaging/test-deb $(PREVIOUS)

clean:
	rm -rf .venv .tox build dist *.egg-info core/*.egg-info plugins/*/*.egg-info
