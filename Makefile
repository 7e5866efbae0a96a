CARGO ?= cargo
TARGET_DIR := $(or $(CARGO_TARGET_DIR),target)
RELEASE := $(TARGET_DIR)/release

.PHONY: all lib test lint shim-header bench-micro clean

all: lib
	LIBCGC_PREBUILT="$(abspath $(RELEASE))/libcgc.so" $(CARGO) build --release --locked -p cgc-precise -p cgc-cli

lib:
	$(CARGO) build --release --locked -p cgc

test: all
	$(CARGO) test --locked --workspace --no-fail-fast

# Needs rustfmt, clippy, clang-format, ruff and mypy.
lint:
	$(CARGO) fmt --all --check
	$(CARGO) check --locked --workspace
	$(CARGO) clippy --locked --workspace --all-targets -- -D warnings
	.ci/format-c --check
	.ci/check-c
	ruff check benches benches/run
	ruff format --check benches benches/run
	mypy --strict benches/runner benches/support/watch_memory.py

# After a change to a function that the shim calls.
shim-header:
	TEST_WRITE_HEADER=1 $(CARGO) test --locked -p cgc-tests --test suites shim_header::

bench-micro:
	$(CARGO) bench --locked -p cgc-micro

clean:
	$(CARGO) clean

include demos/demos.mk tests/tests.mk tests/platforms/platforms.mk benches/bench.mk packaging/install.mk
