# A master and two workers that give up root, with tagged pointers in epoll, compressing for eight clients at once.
open_to_other_users
head -c 30000 words.txt >page.html
cat >nginx.conf <<END
$( ((EUID)) || echo 'user nobody nogroup;')
daemon off; pid nginx.pid; worker_processes 2;
events {}
http {
    access_log off; gzip on;
    client_body_temp_path t; proxy_temp_path t; fastcgi_temp_path t; uwsgi_temp_path t; scgi_temp_path t;
    server { listen unix:$PWD/socket; root $PWD; keepalive_requests 20; }
}
END
LD_PRELOAD=$LIB nginx -p "$PWD" -c nginx.conf -e stderr &
server=$!
fetch() { curl -fsS --compressed --unix-socket socket "http://localhost/page.html?$1"; }
wait_until fetch ready
for client in {1..8}; do
    fetch '[1-200]' | md5sum >"client$client" &
    clients+=($!)
done
for client in "${clients[@]}"; do wait "$client"; done
cat client?
kill -QUIT $server
wait $server
