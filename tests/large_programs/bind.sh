# A name server with libuv's loops on several threads, linked with jemalloc and calling it by name.
# It gives up root.
open_to_other_users
port=$(free_port)
{ printf '%s\n' '$TTL 60' '@ SOA h1 root 1 60 60 60 60' '@ NS h1'; name_records '%s. A %s'; } >zone
cat >named.conf <<END
options {
    directory "$PWD"; pid-file none; session-keyfile none; recursion no; dnssec-validation no; notify no;
    listen-on port $port { 127.0.0.1; }; listen-on-v6 { none; };
};
controls {};
zone "test" { type primary; file "zone"; };
END
LD_PRELOAD=$LIB named -g $( ((EUID)) || echo -u nobody) -c "$PWD/named.conf" 2>log &
server=$!
resolve_names "$port"
kill $server
wait $server
