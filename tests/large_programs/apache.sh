# Processes of 25 threads that give up root, with APR's pools, compressing for four clients.
open_to_other_users
head -c 30000 words.txt >page.html
port=$(free_port)
{
    for module in mpm_event authz_core filter deflate; do
        echo "LoadModule ${module}_module /usr/lib/apache2/modules/mod_$module.so"
    done
    ((EUID)) || printf 'User nobody\nGroup nogroup\n'
    printf '%s\n' "Listen 127.0.0.1:$port" 'ServerName localhost' "DocumentRoot $PWD" "PidFile $PWD/pid" \
        "DefaultRuntimeDir $PWD" "ErrorLog $PWD/log" 'SetOutputFilter DEFLATE'
} >apache.conf
# It ends by signalling its process group, so it gets one of its own.
LD_PRELOAD=$LIB setpriv --pdeathsig TERM setsid apache2 -f "$PWD/apache.conf" -DFOREGROUND &
server=$!
fetch_pages "127.0.0.1:$port"
kill $server
wait $server
! grep 'exit signal' log
