"""Leaks small objects as a faulty extension does, by a reference that is never dropped."""

import ctypes

kept = [b"%400d" % i for i in range(1000)]
for i in range(600_000):
    ctypes.pythonapi.Py_IncRef(ctypes.py_object(b"%400d" % i))
print("intact" if kept == [b"%400d" % i for i in range(1000)] else "damaged")
