# A thread for each client, and InnoDB's background threads, which use io_uring where the kernel allows it.
open_to_other_users
options=(--datadir="$PWD/data" --socket="$PWD/socket" --pid-file="$PWD/pid" --log-error="$PWD/log"
    --skip-networking --skip-name-resolve)
"${UNPRIVILEGED[@]}" mariadb-install-db --force --skip-test-db --auth-root-authentication-method=normal \
    "${options[@]}" >/dev/null 2>&1
LD_PRELOAD=$LIB "${UNPRIVILEGED[@]}" mariadbd "${options[@]}" 2>startup &
server=$!
wait_until mariadb-admin -S "$PWD/socket" -u root ping
mariadb-slap -S "$PWD/socket" -u root -a -c 4 --number-of-queries=2000 --silent
mariadb -S "$PWD/socket" -u root -N <<'END'
create database t; use t;
create table a(i int primary key, h char(32), key(h)) select seq i, md5(seq) h from seq_1_to_200000;
select count(distinct left(x.h, 5)), sum(crc32(y.h)) from a x join a y on x.i = y.i + 1;
END
kill $server
wait $server
