/* A program with a `getenv` and a `putenv` of its own, as shells have: `setenv` calls neither. */
#include "case.h"

static int calls;

char *getenv(const char *name) { return calls += strcmp(name, "REQUEST") == 0, NULL; }
int putenv(char *string) { return escape(string), calls++, -1; }

int main(void) {
    char value[1000];
    REQUIRE(clearenv() == 0);
    for (long i = 0; i < LEAK_MIB * 1000; i++) {
        snprintf(value, sizeof value, "%0999ld", i);
        REQUIRE(setenv("REQUEST", value, 1) == 0 && setenv("REQUEST", "ignored", 0) == 0);
    }
    REQUIRE(calls == 0 && strcmp(environ[0] + strlen("REQUEST="), value) == 0);
}
