# Threads, and an interpreter with its own arenas that falls back on malloc.
LD_PRELOAD=$LIB /usr/bin/python3 - <<'END'
import concurrent.futures, hashlib, json, sqlite3

def digest(n):
    rows = [{"k": "x" * (i % 900), "v": list(range(i % 90))} for i in range(n)]
    return hashlib.md5(json.dumps(json.loads(json.dumps(rows))).encode()).hexdigest()

print(list(concurrent.futures.ThreadPoolExecutor(3).map(digest, [4000] * 12)))
END
