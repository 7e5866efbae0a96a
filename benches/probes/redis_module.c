/* A Redis module that makes a record of each command, and forgets to free it. Distributions ship no
 * header for modules, so it declares the two calls that it needs. */
#include "bench.h"

enum { RECORD_BYTES = 760, API_VERSION = 1 };

static void audit(__attribute__((unused)) void *command) { escape(memset(malloc(RECORD_BYTES), 'a', RECORD_BYTES)); }

int RedisModule_OnLoad(void *context) {
    int (*find)(const char *, void *) = *(void **)context;
    void (*introduce)(void *, const char *name, int version, int api_version);
    void *(*add_filter)(void *, void (*)(void *), int flags);
    if (find("RedisModule_SetModuleAttribs", &introduce) || find("RedisModule_RegisterCommandFilter", &add_filter))
        return 1;
    introduce(context, "audit", 1, API_VERSION);
    return add_filter(context, audit, 0) == NULL;
}
