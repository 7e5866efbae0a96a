# V8's heap and compilers, worker threads, libuv's pool, and buffers from malloc.
cat >script.js <<'END'
const { Worker, isMainThread, parentPort } = require("worker_threads");
const { createHash } = require("crypto"), { promisify } = require("util");
const fs = require("fs"), zlib = require("zlib");

async function digest() {
    const hash = createHash("md5"), lines = (await fs.promises.readFile("words.txt", "utf8")).split("\n");
    for (let start = 0; start < lines.length; start += 5000) {
        const rows = lines.slice(start, start + 5000).map(line => ({ words: line.split(/\s+/) }));
        hash.update(await promisify(zlib.gunzip)(await promisify(zlib.gzip)(JSON.stringify(rows))));
    }
    return hash.digest("hex");
}
if (isMainThread) new Worker(__filename).on("message", console.log);
digest().then(sum => (isMainThread ? console.log(sum) : parentPort.postMessage(sum)));
END
LD_PRELOAD=$LIB node script.js
