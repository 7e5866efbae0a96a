# The test suites that `make test` leaves out. See docs/internals/testing.md.

TEST_CFLAGS := -O2 -g -Wall -Wextra -Werror -pthread -Itests/support -Icshim
TEST_LIBCGC ?= $(RELEASE)/libcgc.so

.PHONY: test-packages test-allocators test-programs test-large-programs test-leaks test-limits survey soak

test-packages:
	@tests/support/install-packages $$(cat tests/packages.txt)

# $(call run_scripts,FOLDER,PREFIX,FILTER) runs the tests that PROGRAMS names, or else those of FILTER.
define run_scripts
@for program in $(filter-out jq_leak,$(PROGRAMS)); do \
	[ -f "$(1)/$$program.sh" ] || { echo "No program '$$program' in $(1)" >&2; exit 1; }; \
done; \
status=0; for program in $(or $(PROGRAMS),''); do \
	$(CARGO) run -q -p cgc-tests --example programs -- $(if $(PROGRAMS),--exact $(2)$$program,$(3)) || status=1; \
done; exit $$status
endef

test-allocators: lib test-packages
	$(CARGO) test --locked -p cgc-tests --test suites allocators::real -- --ignored

# PROGRAMS="jq redis" chooses some.
test-programs: lib test-packages $(if $(PROGRAMS),,test-allocators)
	$(call run_scripts,tests/programs,,--skip large::)
	@$(if $(PROGRAMS),,tests/support/install-packages apache2-bin php-fpm postgresql)
	$(if $(PROGRAMS),,$(CARGO) test -p cgc-cli -- --ignored)

test-large-programs: lib
	@tests/support/install-packages $$(cat tests/packages-large.txt)
	$(call run_scripts,tests/large_programs,large::,large::)

# Prints the table of docs/programs.md. PROGRAMS chooses some.
survey: lib
	@tests/support/install-packages $$(cat tests/packages.txt tests/packages-large.txt)
	@tests/support/survey $(TEST_LIBCGC) $(PROGRAMS)

# LIMITS="apache prefork_workers" chooses some.
test-limits: lib
	@tests/support/install-packages apache2-bin apache2-utils php-fpm curl
	@tests/limits/run $(TEST_LIBCGC) $(LIMITS)

LEAKS_PYTHONPATH := $(TARGET_DIR)/leaks/python

# LEAKS="ksh_trap bounded" chooses the tests with one of these words in their names.
test-leaks: all
	@tests/support/install-packages $$(cat tests/packages-leaks.txt)
	@[ -d $(LEAKS_PYTHONPATH)/ujson-5.12.0.dist-info ] || \
		/usr/bin/python3 -m pip install -q --target $(LEAKS_PYTHONPATH) ujson==5.12.0
	@export TEST_CGC=$(RELEASE)/cgc TEST_PYTHONPATH=$(LEAKS_PYTHONPATH); \
	status=0; for word in $(or $(LEAKS),::); do \
		$(CARGO) run -q -p cgc-tests --example leaks -- $$word || status=1; \
	done; exit $$status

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

.PHONY: test-marking test-marking-short test-marking-mutants

MARKINGS ?= stopped concurrent snapshot

# Everything with each way of marking forced. The cases, the programs and the soak all run with CGC_SPARE=0 too.
test-marking: lib
	TEST_SEEDS=10 TEST_CYCLES=100 $(CARGO) test --locked -p cgc-tests --test suites marking
	@for way in $(MARKINGS); do \
		echo "Forcing CGC_MARKING=$$way"; \
		TEST_MARKING=$$way $(CARGO) test --locked -p cgc-tests --test cases && \
		TEST_MARKING=$$way $(MAKE) test-programs && \
		CGC_MARKING=$$way $(MAKE) soak || exit; \
	done

# Small heaps are marked with the world stopped in any case, so this forces only the other ways.
test-marking-short: lib test-packages
	@for way in $(filter-out stopped,$(MARKINGS)); do \
		echo "Forcing CGC_MARKING=$$way"; \
		for cases in mappings:: threads:: unnoticed:: long_list; do \
			TEST_BRIEF=1 TEST_MARKING=$$way $(CARGO) test -q --locked --workspace --test cases $$cases || exit; \
		done; \
		TEST_MARKING=$$way $(MAKE) test-programs PROGRAMS=jq && \
		CGC_MARKING=$$way $(MAKE) soak SOAK_SECONDS=6 || exit; \
	done

MUTANTS ?= heap mappings

test-marking-mutants:
	@CARGO='$(CARGO)' tests/support/marking-mutants $(TARGET_DIR)/mutants $(MUTANTS)
