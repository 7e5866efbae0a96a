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
