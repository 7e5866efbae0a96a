/* An application for Apache, and for PHP's FFI. Each worker keeps some data, and loses 20,000 bytes in
 * each request. */
#include <stdlib.h>
#include <string.h>

#ifndef KEPT_MIB
#define KEPT_MIB 10
#endif

enum { NODE = 200, LOST_BYTES = 20000, APR_HOOK_MIDDLE = 10, DECLINED = -1 };

static void **volatile kept;
static void *volatile lost;

int serve_request(void *request) {
    for (int i = kept ? 0 : (KEPT_MIB << 20) / NODE; i > 0; i--) {
        void **node = memset(malloc(NODE), 'k', NODE);
        *node = kept, kept = node;
    }
    if (kept && ((char *)kept)[NODE - 1] != 'k') abort();
    lost = memset(malloc(LOST_BYTES), 'l', LOST_BYTES);
#ifdef FIXED
    free(lost);
#endif
    (void)request, lost = NULL;
    return DECLINED;
}

__attribute__((weak)) void ap_hook_log_transaction(int (*)(void *), void *before, void *after, int order);

__attribute__((constructor)) static void hook_into_apache(void) {
    if (ap_hook_log_transaction) ap_hook_log_transaction(serve_request, NULL, NULL, APR_HOOK_MIDDLE);
}
