CARGO ?= cargo
TARGET_DIR := $(or $(CARGO_TARGET_DIR),target)
RELEASE := $(TARGET_DIR)/release

.PHONY: all lib test lint clean

all: lib
	$(CARGO) build --release --locked -p cgc-precise -p cgc-cli

lib:
	$(CARGO) build --release --locked -p cgc

include demos/demos.mk tests/tests.mk benches/bench.mk packaging/install.mk
