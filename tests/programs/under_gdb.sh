# gdb runs a threaded program that collects, and stops only at the breakpoint.
gdb -nx -batch -iex 'set debuginfod enabled off' -ex "set exec-wrapper env 'LD_PRELOAD=$LIB'" \
    -ex 'tbreak trade_blocks' -ex run -ex backtrace -ex continue \
    --args "$THREADED" inside_malloc_and_free >log 2>&1
grep -Eo 'received signal.*|hit Temporary breakpoint|in hold_on_stack|exited normally' log
grep -q 'exited normally' log
