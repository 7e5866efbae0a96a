# make test-platforms, its short form, and make test-scan. See docs/platforms.md.

.PHONY: platform-packages test-platforms test-platforms-short test-scan

platform-packages:
	@tests/support/install-packages mmdebstrap debian-archive-keyring e2fsprogs python3-venv

PLATFORMS := $(TARGET_DIR)/platforms
SYSTEMS ?= debian-11 debian-13 newest-glibc linux-6.14 linux-3.10 container linux-5.10 linux-6.1

test-platforms: platform-packages dist
	@CASES='$(CASES)' tests/platforms/run $(TARGET_DIR)/dist $(PLATFORMS) $(SYSTEMS)

# The oldest and the newest glibc, and the oldest kernel that can be run. The command is not optimised,
# which saves time, and so it gets a folder of its own.
test-platforms-short: lib platform-packages
	@(tests/platforms/prepare root bullseye $(PLATFORMS) && tests/platforms/prepare guest bullseye $(PLATFORMS)) & \
	CARGO_PROFILE_RELEASE_OPT_LEVEL=0 DPKG_DEB_COMPRESSOR_LEVEL=0 \
	CARGO='$(CARGO)' RELEASE=$(RELEASE) packaging/dist.sh $(PLATFORMS)/dist; \
	built=$$?; wait $$! && exit $$built
	@tests/platforms/run $(PLATFORMS)/dist $(PLATFORMS) short newest-short

test-scan: platform-packages
	@tests/support/install-packages gdb g++
	@tests/platforms/prepare root bullseye $(PLATFORMS) && tests/platforms/prepare glibc experimental $(PLATFORMS)
	TEST_DAMAGE_ROUNDS=1000 $(CARGO) test -q --locked -p cgc-cli --test scan -- --include-ignored
	@CARGO='$(CARGO)' tests/platforms/scan $(PLATFORMS)
