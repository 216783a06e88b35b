PYTHON ?= $(or $(shell command -v python$(file < .python-version)),python3)
VENV ?= .venv
BIN := $(VENV)/bin
# What `make install` adds to the daemon: any of the extras in pyproject.toml, with commas between them.
EXTRAS ?= metrics
LOWEST := build/lowest
# A file's tests stay in one process, where they share their daemons and solved binders.
PYTEST := -m pytest -q -n 2 --dist loadfile

# Without bytecode on disk, every process that a test starts would compile the sources again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-suite test-all test-systemd test-arm test-c test-lowest lint wheel install uninstall

demo: $(VENV)/installed
	$(BIN)/fdxd demo

test: $(VENV)/installed
	$(BIN)/python $(PYTEST) -m "not slow"

# With the slow tests too.
test-suite: $(VENV)/installed
	$(BIN)/python $(PYTEST)

# test-suite, and those of test-systemd, test-arm, test-c and test-lowest that this machine allows.
test-all:
	tests/machines/all.sh

# CHANNEL=FILE and CONFIG=FILE replace the synthetic binder and the shipped configuration.
test-systemd: $(VENV)/installed
	PYTHON=$(BIN)/python tests/machines/systemd.sh

test-arm: $(VENV)/installed
	PYTHON=$(BIN)/python tests/machines/arm.sh -q \
		tests/kernels/test_kernels.py tests/kernels/test_spectra.py \
		tests/problem/test_gate.py tests/machines/arm_checks.py

test-c: $(VENV)/installed
	PYTHON=$(BIN)/python tests/machines/c.sh -q

test-lowest: $(LOWEST)/installed
	$(LOWEST)/bin/python $(PYTEST) -m "not slow" $(TESTS)

# For the test of the alert rules, which is skipped without it. Debian's is unpacked, not installed.
build/promtool:
	mkdir -p build/prometheus
	cd build/prometheus && { apt-get download promtool 2> /dev/null || apt-get download prometheus; }
	dpkg-deb --extract build/prometheus/*.deb build/prometheus
	mv build/prometheus/usr/bin/promtool $@
	rm -r build/prometheus

lint: $(VENV)/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

wheel: $(VENV)/installed
	$(BIN)/pip wheel --quiet --no-deps --wheel-dir dist .

# The umask lets the service's user read what root installs. A configuration that is there is kept.
install:
	umask 022 && $(PYTHON) -m venv /opt/fdxd && /opt/fdxd/bin/pip install --quiet ".[$(EXTRAS)]"
	ln -sfn /opt/fdxd/bin/fdxd /usr/local/bin/fdxd
	test -e /etc/fdxd/fdxd.toml || install -D -m 644 config/fdxd.toml /etc/fdxd/fdxd.toml
	/opt/fdxd/bin/fdxd check-config /etc/fdxd/fdxd.toml > /dev/null
	install -D -m 644 systemd/fdxd.sysusers /etc/sysusers.d/fdxd.conf
	install -D -m 644 systemd/fdxd.service /etc/systemd/system/fdxd.service
	systemd-sysusers fdxd.conf
	systemctl daemon-reload
	systemctl enable fdxd
	systemctl restart fdxd

# /etc/fdxd and /var/lib/fdxd stay, and so does the user that owns the state.
uninstall:
	test ! -e /etc/systemd/system/fdxd.service || systemctl disable --now fdxd
	rm -f /etc/systemd/system/fdxd.service /etc/sysusers.d/fdxd.conf /usr/local/bin/fdxd
	rm -rf /opt/fdxd /var/cache/fdxd /run/fdxd
	systemctl daemon-reload

$(VENV)/installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable ".[dev]"
	touch $@

$(LOWEST)/installed: pyproject.toml
	$(PYTHON) -m venv --clear $(LOWEST)
	$(LOWEST)/bin/python tests/machines/requirements.py --lowest all > $(LOWEST)/bounds.txt
	$(LOWEST)/bin/pip install --quiet --requirement $(LOWEST)/bounds.txt --editable . \
		hatchling hypothesis pytest pytest-xdist
	touch $@
