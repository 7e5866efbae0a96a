# `make demo`: legacy programs that know nothing of cgc, run without and with it.

DEMOS := trees requests widgets sessions
DEMO_DIR := $(TARGET_DIR)/demos
DEMO_SETTING_sessions := CGC_FREE=ignore
DEMO_SPILL ?= /var/tmp

$(DEMO_DIR)/%: demos/%.c
	@mkdir -p $(@D)
	$(CC) -O2 -g -Wall -Wextra -Werror $< -o $@

.PHONY: demo
demo: all $(addprefix $(DEMO_DIR)/,compare history $(DEMOS))
	@printf '\n%-10s %-22s %10s %8s\n' program allocator peak time
	@$(foreach demo,$(DEMOS),$(DEMO_DIR)/compare "$(abspath $(RELEASE))/libcgc.so" \
		$(DEMO_DIR)/$(demo) demos/$(demo).expected $(DEMO_SETTING_$(demo)) &&) true
	@demos/limited 96 $(DEMO_DIR)/compare "$(abspath $(RELEASE))/libcgc.so" \
		$(DEMO_DIR)/history demos/history.expected CGC_SPILL=$(DEMO_SPILL)
