# The test suites that `make test` leaves out. See docs/testing.md.

TEST_PACKAGES := $(shell cat tests/packages.txt)
TEST_CFLAGS := -O2 -g -Wall -Wextra -Werror -pthread -Itests/support -Icshim
TEST_LIBCGC ?= $(RELEASE)/libcgc.so

.PHONY: test-packages test-programs soak

# Installs the missing packages as root, and otherwise names them.
test-packages:
	@command -v dpkg-query >/dev/null || { echo "Not Debian; assuming the equivalents of: $(TEST_PACKAGES)"; exit; }; \
	missing=; for package in $(TEST_PACKAGES); do \
		dpkg-query -Wf '$${Status}' $$package 2>/dev/null | grep -q 'ok installed' || missing="$$missing $$package"; \
	done; \
	[ -n "$$missing" ] || exit 0; \
	[ "$$(id -u)" = 0 ] || { echo "First run: sudo apt-get install$$missing" >&2; exit 1; }; \
	apt-get update -q && DEBIAN_FRONTEND=noninteractive apt-get install -qy --no-install-recommends $$missing

# PROGRAMS="jq redis" chooses some.
test-programs: lib test-packages
	@status=0; for program in $(or $(PROGRAMS),''); do \
		[ -z "$$program" ] || [ "$$program" = jq_leak ] || [ -f "tests/programs/$$program.sh" ] \
			|| { echo "No program '$$program' in tests/programs" >&2; exit 1; }; \
		$(CARGO) run -q -p cgc-tests --example programs -- $${program:+--exact $$program} || status=1; \
	done; exit $$status
	$(if $(PROGRAMS),,$(CARGO) test -p cgc-cli --test tracking -- --ignored)

SOAK_SECONDS ?= 60
SOAK_SEED ?= 1
SOAK_DIR := $(TARGET_DIR)/soak

$(SOAK_DIR)/soak: tests/soak/soak.c tests/soak/graph.h $(wildcard tests/support/*.h) cshim/cgc.h
	@mkdir -p $(@D)
	$(CC) $(TEST_CFLAGS) -fPIE -pie $< -o $@

$(SOAK_DIR)/plugin.so: tests/support/plugin.c tests/support/case.h
	@mkdir -p $(@D)
	$(CC) $(TEST_CFLAGS) -fPIC -shared $< -o $@

# Each collector gets half of the time. Other CGC_* settings pass through.
soak: lib $(SOAK_DIR)/soak $(SOAK_DIR)/plugin.so
	@for collector in mark-dont-sweep mark-sweep; do \
		echo "Soaking $$collector with seed $(SOAK_SEED)"; \
		CGC_COLLECTOR=$$collector CGC_STRESS=$${CGC_STRESS:-2M} TEST_PLUGIN="$(abspath $(SOAK_DIR))/plugin.so" \
			LD_PRELOAD="$(abspath $(TEST_LIBCGC))" \
			$(SOAK_DIR)/soak soak $$((($(SOAK_SECONDS) + 1) / 2)) $(SOAK_SEED) || exit; \
	done
