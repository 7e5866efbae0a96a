# make bench, or for example: make bench BENCH_FLAGS='core --only trees --peers mimalloc'

.PHONY: bench
bench: all
	@command -v python3 >/dev/null || { echo "make bench needs python3" >&2; exit 1; }
	@CC='$(CC)' benches/run --library $(RELEASE)/libcgc.so --output $(TARGET_DIR)/bench $(BENCH_FLAGS)
