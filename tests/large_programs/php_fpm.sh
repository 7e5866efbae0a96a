# A master and two workers that give up root, with opcache's shared memory, behind an Apache without the library.
# Frees too little to leave garbage.
open_to_other_users
cat >page.html <<'END'
<?php
$words = preg_split("/\s+/", file_get_contents("words.txt", length: 30000));
sort($words, SORT_STRING);
echo hash("sha256", gzuncompress(gzcompress(serialize($words)))), openssl_digest(join($words), "sha1");
END
{
    printf '%s\n' '[global]' "error_log=$PWD/log" '[www]' "listen=$PWD/socket" listen.mode=0666 \
        pm=static pm.max_children=2 security.limit_extensions=.html
    ((EUID)) || printf 'user=nobody\ngroup=nogroup\n'
} >fpm.conf
port=$(free_port)
{
    for module in mpm_event authz_core proxy proxy_fcgi; do
        echo "LoadModule ${module}_module /usr/lib/apache2/modules/mod_$module.so"
    done
    ((EUID)) || printf 'User nobody\nGroup nogroup\n'
    printf '%s\n' "Listen 127.0.0.1:$port" 'ServerName localhost' "DocumentRoot $PWD" "PidFile $PWD/pid" \
        "DefaultRuntimeDir $PWD" "ErrorLog $PWD/front" "SetHandler \"proxy:unix:$PWD/socket|fcgi://php\""
} >apache.conf
LD_PRELOAD=$LIB setpriv --pdeathsig TERM "$(printf '%s\n' /usr/sbin/php-fpm* | tail -n 1)" -F -y fpm.conf &
server=$!
setpriv --pdeathsig TERM setsid apache2 -f "$PWD/apache.conf" -DFOREGROUND &
front=$!
fetch_pages "127.0.0.1:$port"
kill $server $front
wait $server $front
! grep 'exited on signal' log
