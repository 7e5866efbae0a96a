/* Old values of environment variables are reclaimed, and `setenv` behaves as on glibc. */
#include "scenario.h"

enum { VALUE_BYTES = 1000, VALUES = LEAK_MIB * MIB / VALUE_BYTES };

static const char *value_for(long number) {
    static __thread char value[VALUE_BYTES];
    snprintf(value, sizeof value, "%0*ld", VALUE_BYTES - 1, number);
    return value;
}

static void set(const char *name, long number) { REQUIRE(setenv(name, value_for(number), 1) == 0); }

static void set_many(const char *name, long count) {
    for (long i = 0; i < count; i++) set(name, i);
}

SCENARIO(earlier_results_stay_valid) {
    const char *earlier[VICTIMS];
    for (long i = 0; i < VALUES; i++) {
        set("REQUEST", i);
        if (i % 1000 == 0 && i / 1000 < VICTIMS) earlier[i / 1000] = getenv("REQUEST");
    }
    EACH(i) REQUIRE(strcmp(earlier[i], value_for(i * 1000)) == 0);
}

/* Values come back after their first strings were reclaimed, and before those are overwritten. */
SCENARIO(values_return) {
    set_many("EARLIER", 600);
    for (long round = 0; round < 16; round++) {
        const char *again[VICTIMS];
        EACH(i) set("REQUEST", round * VICTIMS + i);
        for (int i = 0; i < 500; i++) escape(memset(malloc(24 << 10), 0xEE, 24 << 10));
        EACH(i) set("REQUEST", round * VICTIMS + i), again[i] = getenv("REQUEST");
        for (int i = 0; i < 8000; i++) escape(memset(malloc(VALUE_BYTES + 8), 0xEE, VALUE_BYTES + 8));
        EACH(i) REQUIRE(strcmp(again[i], value_for(round * VICTIMS + i)) == 0);
    }
}

/* So a program that is never collected grows no more than on glibc. */
SCENARIO(repeated_values_share_a_string) {
    set_many("EARLIER", 600);
    static uintptr_t first[1000];
    for (int round = 0; round < 3; round++)
        for (size_t i = 0; i < COUNT(first); i++) {
            set("ZONE", i);
            if (round == 0) first[i] = hide(getenv("ZONE"));
            REQUIRE(hide(getenv("ZONE")) == first[i]);
        }
    set_many("REQUEST", VALUES);
}

SCENARIO(contract) {
    for (long i = 0; i < VALUES; i++) REQUIRE(unsetenv("REQUEST") == 0 && setenv("REQUEST", value_for(i), 0) == 0);
    errno = EDOM;
    REQUIRE(setenv("REQUEST", "ignored", 0) == 0 && strcmp(getenv("REQUEST"), value_for(VALUES - 1)) == 0);
    REQUIRE(setenv("REQ", "a=b", 0) == 0 && strcmp(getenv("REQ"), "a=b") == 0);
    REQUIRE(setenv("REQ", "", 1) == 0 && strcmp(getenv("REQ"), "") == 0 && errno == EDOM);
    const char *bad[] = {"", "A=B", opaque(NULL)};
    for (size_t i = 0; i < COUNT(bad); i++) {
        errno = 0;
        REQUIRE(setenv(bad[i], "value", 1) == -1 && errno == EINVAL);
    }
    static char own[] = "REQ=own";
    REQUIRE(putenv(own) == 0 && getenv("REQ") == own + 4);
    REQUIRE(setenv("REQ", "new", 1) == 0 && strcmp(own, "REQ=own") == 0);
    REQUIRE(clearenv() == 0 && !environ && setenv("ONLY", "one", 0) == 0);
    REQUIRE(strcmp(environ[0], "ONLY=one") == 0 && !environ[1]);
}

static void *change_own_variable(void *name) {
    for (long i = 0; i < VALUES / 4; i++) {
        if (i % 8 == 0) REQUIRE(unsetenv(name) == 0);
        if (i % 8 == 4) REQUIRE(putenv("SHARED=1") == 0);
        REQUIRE(setenv(name, value_for(i), i % 8 != 0) == 0);
    }
    return NULL;
}

SCENARIO(in_threads) {
    char *names[] = {"A", "B", "C", "D"};
    pthread_t threads[COUNT(names)];
    REQUIRE(clearenv() == 0);
    for (size_t i = 0; i < COUNT(names); i++) threads[i] = spawn(change_own_variable, names[i]);
    for (size_t i = 0; i < COUNT(names); i++) pthread_join(threads[i], NULL);
    for (size_t i = 0; i < COUNT(names); i++) REQUIRE(strcmp(getenv(names[i]), value_for(VALUES / 4 - 1)) == 0);
    REQUIRE(environ[COUNT(names)] && !environ[COUNT(names) + 1]);
}
