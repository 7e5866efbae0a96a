# A cache with hundreds of threads on small stacks, which share one signal stack.
open_to_other_users
start_origin
port=$(free_port)
LD_PRELOAD=$LIB varnishd -F -n "$PWD/state" -T none -a "127.0.0.1:$port" -b "127.0.0.1:$origin_port" &>log &
server=$!
fetch_pages "127.0.0.1:$port"
kill $server
wait $server || true
! grep -E 'died|Panic' log
