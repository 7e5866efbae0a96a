"""The runner of `make bench`: sections say what to measure, `bench` measures it."""
