// sqlite3_close refuses while a statement is open, and the caller drops the connection anyway.
// reported: pi-hole/FTL #3036
// needs: libsqlite3-dev (3.40)
// count: 250
// link: -lsqlite3
// bounded: yes
// explained: yes
// unseen: by cgc scan, behind stale words
#include <sqlite3.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/resource.h>
#include <unistd.h>

static long count_queries(const char *path) {
    sqlite3 *db;
    sqlite3_stmt *query;
    if (sqlite3_open(path, &db) || sqlite3_prepare_v2(db, "select count(name) from queries", -1, &query, NULL)) exit(1);
    sqlite3_step(query);
    long rows = sqlite3_column_int64(query, 0);
    sqlite3_reset(query);
    sqlite3_close(db);
    return rows;
}

int main(int argc, char **argv) {
    if (argc != 2) return 2;
    setrlimit(RLIMIT_NOFILE, &(struct rlimit){4096, 4096}); /* A descriptor leaks with each connection. */
    /* The length of the full path decides the sizes of blocks, and so whether stale words chain them. */
    char path[] = "/tmp/sqlite-case-XXXXXX";
    close(mkstemp(path));
    sqlite3 *db;
    sqlite3_open(path, &db);
    sqlite3_exec(db,
                 "create table queries as with recursive n(i) as (values(1) union all select i + 1 from n limit 6000) "
                 "select 'host' || i || '.example' name from n",
                 NULL, NULL, NULL);
    sqlite3_close(db);
    long rows = 0;
    for (long left = atol(argv[1]); left > 0; left--) rows += count_queries(path);
    unlink(path);
    printf("%ld\n", rows);
}
