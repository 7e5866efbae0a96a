# CPython's own tests of interrupted calls, threads and mappings, with its objects in malloc's blocks.
# They need SIGINT, which a job in the background ignores.
env --default-signal=INT PYTHONMALLOC=malloc LD_PRELOAD=$LIB \
    /usr/bin/python3 -m test -W test_eintr test_threading test_epoll test_mmap &>log ||
    { cat log >&2; exit 1; }
grep 'tests OK' log
