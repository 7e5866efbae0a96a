# A C++ cache with pools of its own, which gives up root.
open_to_other_users
start_origin
port=$(free_port)
cat >squid.conf <<END
http_port 127.0.0.1:$port
http_access allow localhost
visible_hostname localhost
dns_nameservers 127.0.0.1
udp_outgoing_address 127.0.0.1
udp_incoming_address 127.0.0.1
pinger_enable off
pid_filename none
access_log stdio:$PWD/access
cache_log $PWD/log
shutdown_lifetime 0 seconds
END
LD_PRELOAD=$LIB squid -N -n "test$port" -f squid.conf &
server=$!
fetch_pages "127.0.0.1:$origin_port" --proxy "127.0.0.1:$port"
kill $server
wait $server
