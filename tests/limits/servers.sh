# Real servers with eight workers, which `module.c` makes leak. Part of `run`.

REQUESTS=${TEST_REQUESTS:-20000}

configure_apache() {
    for module in "$1" authz_core proxy proxy_fcgi; do
        echo "LoadModule ${module}_module /usr/lib/apache2/modules/mod_$module.so"
    done
    printf '%s\n' 'User nobody' 'Group nogroup' "Listen 127.0.0.1:$port" 'ServerName localhost' "DocumentRoot $scratch" \
        "PidFile $scratch/pid" "DefaultRuntimeDir $scratch" "ErrorLog $scratch/errors" "${@:2}"
} >"$scratch/apache.conf"

# Each takes the module and the settings.
start_apache() {
    page=page && echo served >"$scratch/page"
    configure_apache mpm_prefork "LoadFile $1" {StartServers,MinSpareServers,MaxRequestWorkers}' 8' 'MaxSpareServers 9'
    in_group "${@:2}" apache2 -f "$scratch/apache.conf" -DFOREGROUND &
}

start_php_fpm() {
    page=page.php
    echo "<?php FFI::cdef('int serve_request(void *);', '$1')->serve_request(null); echo 'served';" >"$scratch/page.php"
    printf '%s\n' '[global]' "error_log=$scratch/errors" '[www]' user=nobody group=nogroup "listen=$scratch/socket" \
        listen.mode=0666 pm=static pm.max_children=8 >"$scratch/fpm.conf"
    in_group "${@:2}" "$(ls /usr/sbin/php-fpm* | tail -n 1)" -F -y "$scratch/fpm.conf" -d ffi.enable=true &
    configure_apache mpm_event "SetHandler \"proxy:unix:$scratch/socket|fcgi://php\""
    setsid apache2 -f "$scratch/apache.conf" -DFOREGROUND &
    front=$!
}

# load SERVER LIMIT MODULE [SETTING...] sets `peak`, and fails if a request did or a process was killed.
load() {
    local status=0 front= url
    port=$(perl -MIO::Socket::INET -e 'print IO::Socket::INET->new(LocalAddr => "127.0.0.1", Listen => 1)->sockport')
    new_group "$2" && "start_$1" "$scratch/$3.so" "${@:4}" 2>>"$scratch/errors"
    url=http://127.0.0.1:$port/$page
    curl -fs --noproxy '*' --retry 30 --retry-delay 1 --retry-all-errors "$url" | grep -q served &&
        ab -q -n "$REQUESTS" -c 8 "$url" >"$scratch/ab" && grep -q '^Failed requests: *0$' "$scratch/ab" &&
        ! grep Non-2xx "$scratch/ab" && has_killed_nothing || status=1
    peak=$(<"$group/$peak_file")
    [[ -z $front ]] || kill "$front"
    end_group
    wait
    return $status
}

serves() {
    local build=(${CC:-cc} -O2 -shared -fPIC -DKEPT_MIB="${TEST_KEPT_MIB:-10}" "$here/module.c")
    # PHP closes the module after each request.
    [[ $1 == apache ]] || build+=(-Wl,-z,nodelete)
    "${build[@]}" -o "$scratch/leaky.so" && "${build[@]}" -DFIXED -o "$scratch/fixed.so" || return
    # The first run leaves the server's files in the cache, so that the second is not charged for them.
    REQUESTS=100 load "$1" $((1 << 40)) fixed && load "$1" $((1 << 40)) fixed || return
    local limit=$((peak * 13 / 10))
    echo "$1 needs $((peak >> 10)) KiB without the leak, and gets $((limit >> 10))"
    ! load "$1" $limit leaky 2>/dev/null >&2 || { echo "$1 does not outgrow that on glibc" && return 1; }
    load "$1" $limit leaky "$preload"
}
