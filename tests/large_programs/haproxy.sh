# A master and a worker with a thread for each processor, in a chroot, with pools and a watchdog timer.
start_origin
mkdir empty
cat >haproxy.cfg <<END
global
$( ((EUID)) || printf 'chroot %s\nuser nobody\ngroup nogroup\n' "$PWD/empty")
listen proxy
    mode http
    timeout connect 60s
    timeout client 60s
    timeout server 60s
    compression algo gzip
    bind $PWD/socket
    server origin 127.0.0.1:$origin_port
END
LD_PRELOAD=$LIB haproxy -W -f haproxy.cfg 2>log &
server=$!
fetch_pages localhost --unix-socket socket
kill -USR1 $server
wait $server
