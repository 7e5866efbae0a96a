# A process for each client around shared memory, with parallel workers and LLVM's compiler.
open_to_other_users
PATH=$(printf '%s\n' /usr/lib/postgresql/*/bin | tail -n 1):$PATH
export PGHOST=$PWD PGDATABASE=postgres PGUSER=test
LD_PRELOAD=$LIB "${UNPRIVILEGED[@]}" initdb --no-sync -A trust -U test -D data >/dev/null
LD_PRELOAD=$LIB "${UNPRIVILEGED[@]}" postgres -D data -k "$PWD" -c listen_addresses= 2>log &
server=$!
wait_until pg_isready
LD_PRELOAD=$LIB pgbench -i -q -s 3 2>>log
LD_PRELOAD=$LIB pgbench -n -c 4 -j 2 -t 500 --random-seed=1 2>>log | grep 'actually processed'
psql -XAtq -v ON_ERROR_STOP=1 <<'END'
set work_mem = 65536; set jit_above_cost = 0; set jit_optimize_above_cost = 0;
set min_parallel_table_scan_size = 0; set parallel_setup_cost = 0;
select (select sum(abalance) from pgbench_accounts) = (select sum(delta) from pgbench_history);
select md5(string_agg(h, '' order by h)) from (select md5(aid::text) h from pgbench_accounts group by 1) s;
END
kill -INT $server
wait $server
