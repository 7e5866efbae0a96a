# A server with background threads and a forked save. Debian's build calls jemalloc through malloc.
LD_PRELOAD=$LIB redis-server --port 0 --unixsocket socket --save '' >log &
wait_until redis-cli -s socket ping
redis-benchmark -s socket -n 100000 -P 16 -r 50000 -t set,lpush,hset,zadd -q >/dev/null
redis-cli -s socket llen mylist
redis-cli -s socket bgsave
wait_until test -f dump.rdb
redis-cli -s socket flushall async
redis-cli -s socket shutdown nosave
wait $!
