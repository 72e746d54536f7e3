PYTHON ?= python3
BIN := .venv/bin
SOURCE := core/ropewalk $(wildcard plugins/*/ropewalk_*/)
PACKAGES := $(filter-out %.egg-info/,$(SOURCE))

.PHONY: install demo run test lint test-install bench bench-lookup bench-steady soak fuzz wheels deb test-deb clean

install: .venv/installed

.venv/installed: setup.py setup.cfg core/setup.cfg $(wildcard plugins/*/setup.cfg)
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --disable-pip-version-check --editable '.[dev]'
	touch $@

demo: install
	$(BIN)/ropewalk demo --dir var/demo

run: install
	$(BIN)/ropewalk run -c etc/ropewalk.yaml --state-dir var

test: install
	$(BIN)/pytest -n 3 $(ARGS)

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy $(PACKAGES)
	$(BIN)/lint-imports

test-install: install
	$(BIN)/tox -e wheel,git,parts

bench: install
	PYTHONPATH=tests $(BIN)/python bench/run.py $(ARGS)

bench-lookup: install
	PYTHONPATH=tests $(BIN)/python bench/lookup.py

bench-steady: install
	PYTHONPATH=tests $(BIN)/python bench/steady.py $(ARGS)

soak: install
	PYTHONPATH=tests unshare --mount --map-root-user $(BIN)/python -m soak.run --mount $(ARGS)

fuzz: install
	$(BIN)/pip install --quiet --disable-pip-version-check atheris
	$(BIN)/python fuzz/run.py $(ARGS)

wheels: install
	for part in . core plugins/*/; do $(BIN)/python -m build --outdir dist $$part || exit 1; done

deb:
	packaging/build-deb

test-deb: deb
	packaging/test-deb

clean:
	rm -rf .venv .tox build dist *.egg-info core/*.egg-info plugins/*/*.egg-info
