# strace follows every thread of a program that collects.
strace -f -o trace -E "LD_PRELOAD=$LIB" "$THREADED" inside_malloc_and_free
grep -o 'exit_group(0' trace
