# Stock MariaDB, with InnoDB on io_uring, calls a function of the user's that leaks 400 MiB in all.
open_to_other_users
cat >leak.c <<'END'
#include <stdlib.h>
#include <string.h>
char leak_init(void) { return 0; }
long long leak(void) { return *(char *)memset(malloc(4096), 1, 4096); }
END
cc -O0 -shared -fPIC leak.c -o leak.so
options=(--datadir="$PWD/data" --socket="$PWD/socket" --pid-file="$PWD/pid" --log-error="$PWD/log"
    --skip-networking --skip-name-resolve)
"${UNPRIVILEGED[@]}" mariadb-install-db --force --skip-test-db --auth-root-authentication-method=normal \
    "${options[@]}" >/dev/null 2>&1
start() {
    LD_PRELOAD=$LIB "${UNPRIVILEGED[@]}" mariadbd "${options[@]}" --plugin-dir="$PWD" 2>startup &
    server=$!
    wait_until mariadb-admin -S "$PWD/socket" -u root ping
    [[ $(<"/proc/$server/maps") == *'[io_uring]'* ]] || { echo "this test needs io_uring" >&2; exit 1; }
}
stop() { kill $server && wait $server; }
sql() { mariadb -S "$PWD/socket" -u root -N -e "$1"; }
resident_mib() { awk '/^VmRSS/ { print int($2 / 1024) }' "/proc/$server/status"; }

start
sql "create function leak returns integer soname 'leak.so'; create database t; use t;
    create table a(i int primary key, h char(32), n int, key(h)) select seq i, md5(seq) h, 0 n from seq_1_to_25000"
before=$(resident_mib)
# Each export has the changed pages written through the ring.
for _ in {1..4}; do sql "use t; update a set n = n + leak(); flush tables a for export; unlock tables"; done
growth=$(($(resident_mib) - before))
if [[ $LIB ]]; then ((growth < 150)); else ((growth > 390)); fi || { echo "grew by $growth MiB" >&2; exit 1; }
stop

start
sql "use t; check table a; select sum(n), sum(crc32(h)) from a"
stop
