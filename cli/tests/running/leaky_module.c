/* A leak for the workers of real servers: a module of Apache, a function of PostgreSQL, and one for
 * PHP's FFI. It declares the little that it needs, so that the servers' headers need not be there. */
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

enum { LOST_BYTES = 20000, APR_HOOK_MIDDLE = 10, DECLINED = -1 };

static void *volatile lost;

__attribute__((noinline)) int lose_request(void *request) {
    lost = memset(malloc(LOST_BYTES), 'l', LOST_BYTES);
    (void)request, lost = NULL;
    return DECLINED;
}

__attribute__((weak)) void ap_hook_log_transaction(int (*)(void *), void *before, void *after, int order);

__attribute__((constructor)) static void hook_into_apache(void) {
    if (ap_hook_log_transaction) ap_hook_log_transaction(lose_request, NULL, NULL, APR_HOOK_MIDDLE);
}

/* PostgreSQL finds the rest of what makes a module in plpgsql.so, which this one is linked with. */
void _PG_init(void) {}

const int *pg_finfo_lose_in_sql(void) {
    static const int calling_convention = 1;
    return &calling_convention;
}

uintptr_t lose_in_sql(void *call) { return lose_request(call) == DECLINED; }
