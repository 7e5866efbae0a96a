# A server with background threads and a forked save. Debian's build is linked with jemalloc.
LD_PRELOAD=$LIB redis-server --port 0 --unixsocket socket --save '' >log &
wait_until redis-cli -s socket ping
redis-benchmark -s socket -n 100000 -P 16 -r 50000 -t set,lpush,hset,zadd -q >/dev/null
redis-cli -s socket llen mylist
# The allocator's own count must cover the data, whichever heap that is in.
redis-cli -s socket memory purge
counts_data() { redis-cli -s socket info memory | awk -F: '$1 == "allocator_allocated" { exit $2 + 0 < 5e6 }'; }
wait_until counts_data
redis-cli -s socket bgsave
wait_until test -f dump.rdb
redis-cli -s socket flushall async
redis-cli -s socket shutdown nosave
wait $!
