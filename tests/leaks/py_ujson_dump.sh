#!/bin/sh
# A failed write loses the encoded text.
# reported: datahub-project/datahub #17453
# needs: python3, and ujson 5.12.0 from PyPI
# count: 250000
# bounded: yes
# explained: yes
# unseen: by cgc scan, in Python's pool
exec /usr/bin/python3 - "$1" <<'END'
import sys, ujson
class Full:
    def write(self, text): raise OSError("full")
failures = 0
for i in range(int(sys.argv[1])):
    try: ujson.dump({"id": i, "note": "n" * 200}, Full())
    except OSError: failures += 1
print(failures)
END
