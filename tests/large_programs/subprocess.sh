# CPython's own tests of the descriptors that a child process finds.
LD_PRELOAD=$LIB /usr/bin/python3 -m unittest -k _fds test.test_subprocess 2>&1 | tail -1
