# make install, uninstall, deb, dist and test-install. See docs/install.md.

PREFIX ?= /usr/local
LIBDIR ?= $(PREFIX)/lib
DESTDIR ?=

# Through the environment, so that paths with spaces or quotes reach the scripts whole.
PACKAGING_TARGETS := install uninstall deb dist test-install
.PHONY: $(PACKAGING_TARGETS)
install uninstall: export PREFIX := $(PREFIX)
install uninstall: export LIBDIR := $(LIBDIR)
install uninstall: export DESTDIR := $(DESTDIR)
$(PACKAGING_TARGETS): export RELEASE := $(RELEASE)

# Root seldom has the user's Rust toolchain, so under sudo install what the user built.
install: $(if $(SUDO_USER),$(if $(wildcard $(RELEASE)/cgc),,all),all)
	@packaging/install.sh install

uninstall:
	@packaging/install.sh uninstall

deb: all
	@packaging/deb.sh

dist: lib
	@CARGO='$(CARGO)' packaging/dist.sh $(TARGET_DIR)/dist

test-install: deb
	@CARGO='$(CARGO)' CC='$(CC)' packaging/test-install.sh $(WAYS)
