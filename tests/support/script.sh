# `bash script.sh SCRIPT` runs a script of tests/programs or tests/large_programs in the current
# folder, and gives it these helpers.
set -e -o pipefail

wait_until() {
    for _ in {1..1200}; do "$@" &>/dev/null && return; sleep 0.05; done
    echo "gave up waiting for: $*" >&2
    return 1
}

# For a server that cannot listen on a Unix socket.
free_port() {
    perl -MIO::Socket::INET -e 'print IO::Socket::INET->new(LocalAddr => "127.0.0.1", Listen => 1)->sockport'
}

# Has four clients at once get page.html 200 times each, by a new query, and prints their checksums.
# The arguments are the server's address and any flags for curl.
fetch_pages() {
    local clients=() client
    wait_until curl -fsS "${@:2}" "http://$1/page.html"
    for client in 1 2 3 4; do
        curl -fsS --compressed "${@:2}" "http://$1/page.html?[1-200]" | md5sum >"client$client" &
        clients+=($!)
    done
    for client in "${clients[@]}"; do wait "$client"; done
    cat client?
}

# Serves page.html on $origin_port, without the library, for a proxy to fetch.
start_origin() {
    head -c 30000 words.txt >page.html
    origin_port=$(free_port)
    /usr/bin/python3 -m http.server -b 127.0.0.1 "$origin_port" &>/dev/null &
    trap "kill $!" EXIT
    wait_until curl -fsS "http://127.0.0.1:$origin_port/page.html"
}

# A name server already answers, with errors, while it loads its zone.
knows_names() { [[ $(dig @127.0.0.1 -p "$1" +tries=1 +timeout=1 +short h1.test) == 10.* ]]; }

# Asks the name server on this port for h1.test to h3000.test, and prints a checksum of the answers.
# From 127.0.0.1, dig would now and then pick the same port as the server and hear its own query.
resolve_names() {
    wait_until knows_names "$1"
    seq -f 'h%g.test' 3000 | dig -b 127.0.0.2 @127.0.0.1 -p "$1" +short -f - | tee answers | md5sum
    grep -c '^10\.' answers
}

# Prints those names, each with an address, by a format for printf.
name_records() { seq 3000 | awk -v format="$1\n" '{ printf format, "h" $1 ".test", "10.0." int($1 / 256) "." $1 % 256 }'; }

# Puts the folder, the library and the log in reach of a server that gives up root.
open_to_other_users() {
    chmod 755 .. && chmod 777 .
    if [[ $LIB ]]; then cp "$LIB" libcgc.so && LIB=$PWD/libcgc.so; fi
    if [[ $CGC_STATS ]]; then touch "$CGC_STATS" && chmod 666 "$CGC_STATS"; fi
}

# `"${UNPRIVILEGED[@]}" PROGRAM` runs a program that refuses to be root.
UNPRIVILEGED=()
((EUID)) || UNPRIVILEGED=(setpriv --reuid=nobody --regid=nogroup --clear-groups)

source "$1"
