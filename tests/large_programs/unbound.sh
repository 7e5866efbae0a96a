# A name server with two threads on libevent, which gives up root. It answers from its own data alone.
# Frees too little to leave garbage.
open_to_other_users
port=$(free_port)
cat >unbound.conf <<END
server:
    interface: 127.0.0.1@$port
    num-threads: 2
    directory: "$PWD"
    pidfile: ""
    use-syslog: no
    username: "$( ((EUID)) || echo nobody)"
    local-zone: "." refuse
$(name_records 'local-data: "%s A %s"')
END
LD_PRELOAD=$LIB unbound -d -c unbound.conf 2>log &
server=$!
resolve_names "$port"
kill $server
wait $server
