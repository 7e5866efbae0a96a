# `redis.sh MODULE KEYS VALUE_BYTES REQUESTS` fills a Redis that has $LIB preloaded, loads MODULE, and
# overwrites keys at random. It prints one `name value` line for each figure.
set -e -o pipefail
module=$1 keys=$2 bytes=$3 requests=$4
ask() { redis-cli -s socket "$@"; }
overwrite() { redis-benchmark -s socket -t set -r "$keys" -d "$bytes" "$@"; }
collections() { grep -c '"event":"collection"' statistics || true; }

touch statistics
CGC_STATS=$PWD/statistics LD_PRELOAD=$LIB redis-server --port 0 --unixsocket socket --save '' --enable-module-command local >log &
server=$!
until ask ping &>/dev/null; do kill -0 $server && sleep 0.01 || exit; done
seq -f "SET key:%012.0f $(printf "%0${bytes}d" 0)" 0 $((keys - 1)) | ask --pipe >/dev/null
awk '/VmRSS/ { print "filled_mib", $2 / 1024 }' /proc/$server/status
[[ $(ask module load "$module") == OK ]] || { echo "Redis refused the module" >&2 && exit 1; }

# A heap that has only grown is collected seldom. After this the leak is known, as in a long run.
overwrite -n $((requests * 3 / 2)) -P 64 >/dev/null
echo 5 >/proc/$server/clear_refs
before=$(collections)

overwrite -n "$requests" --precision 3 | tr '\r' '\n' | awk '
    /% <= / && $1 + 0 >= 50 && !median++ { print "median_ms", $3 }
    /% <= / && $1 + 0 >= 99.9 && !tail++ { print "tail_ms", $3 }
    /throughput summary/ { print "requests_per_second", $3 }
    $NF == "max" { getline; print "longest_ms", $NF }'
echo "collections $(($(collections) - before))"
[[ $(ask dbsize) == "$keys" ]] || { echo "keys were lost" >&2 && exit 1; }
awk '/VmHWM/ { print "server_mib", $2 / 1024 }' /proc/$server/status
ask shutdown nosave
wait $server
