/* Uses every call of cgc_precise.h under the collector named in argv[1], and prints what it sees. */
#include <cgc_precise.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define CHECK(condition)                                                                                               \
    do {                                                                                                               \
        if (!(condition)) {                                                                                            \
            fprintf(stderr, "line %d: %s (last error: %s)\n", __LINE__, #condition, cgc_precise_last_error_message()); \
            exit(1);                                                                                                   \
        }                                                                                                              \
    } while (0)

#define REFUSED(failed, code, words) \
    CHECK((failed) && cgc_precise_last_error() == (code) && strstr(cgc_precise_last_error_message(), (words)))

enum { HEAP_WORDS = 300, ROUNDS = 1000 };

/* Keeps a typed vector and a record alive through many heaps' worth of garbage. */
static void live_data_survives(cgc_precise_heap *heap) {
    cgc_precise_type scalars[] = {CGC_PRECISE_UNIT, CGC_PRECISE_BOOL, CGC_PRECISE_INT};
    cgc_precise_type vector_type = cgc_precise_vector_type(heap, 3, scalars);
    cgc_precise_type box_type = cgc_precise_record_type(heap, 3, 2, (size_t[]){0, 2});
    cgc_precise_value box = cgc_precise_record(heap, box_type);
    CHECK(cgc_precise_push_root(heap, &box) == 0 && cgc_precise_length(heap, box) == 3);

    cgc_precise_value vector = cgc_precise_record(heap, vector_type);
    CHECK(cgc_precise_store(heap, vector, 1, true) == 0);
    CHECK(cgc_precise_store(heap, vector, 2, INT64_MAX) == 0);
    CHECK(cgc_precise_store(heap, box, 0, vector) == 0);
    for (int round = 1; round <= ROUNDS; round++) {
        cgc_precise_value fields[] = {cgc_precise_from_int(-round), cgc_precise_load(box, 0)};
        cgc_precise_value pair = cgc_precise_tuple(heap, 2, fields);
        CHECK(cgc_precise_store(heap, box, 2, pair) == 0);
    }
    cgc_precise_value number = cgc_precise_load(cgc_precise_load(box, 2), 0);
    CHECK(cgc_precise_is_int(number) && cgc_precise_to_int(number) == -ROUNDS);

    char text[100], cut[4];
    ptrdiff_t length = cgc_precise_format(heap, box_type, box, NULL, 0);
    CHECK(cgc_precise_format(heap, box_type, box, text, sizeof text) == (ptrdiff_t)strlen(text));
    CHECK(cgc_precise_format(heap, box_type, box, cut, sizeof cut) == length);
    printf("%s %s\n", text, cut);

    struct {
        struct cgc_precise_stats known;
        uint64_t from_a_later_release;
    } stats;
    memset(&stats, 0xff, sizeof stats);
    CHECK(cgc_precise_time_pauses(heap, true) == 0 && cgc_precise_collect(heap) == 0);
    CHECK(cgc_precise_get_stats(heap, &stats.known, sizeof stats) == 0);
    CHECK(stats.known.allocated_words == 8 + 3 * ROUNDS && stats.known.used_words == 8 + 3);
    CHECK(stats.known.collections >= 10 && stats.known.capacity_words <= HEAP_WORDS);
    CHECK(stats.known.max_pause_ns == stats.known.total_pause_ns && !stats.from_a_later_release);
    printf("%d\n", (int)(stats.known.from_quick_lists + stats.known.from_tail + stats.known.from_miscellaneous));
    CHECK(cgc_precise_pop_roots(heap, 1) == 0);
}

static void misuse_is_refused(cgc_precise_heap *heap) {
    REFUSED(!cgc_precise_create("other", 99), CGC_PRECISE_UNKNOWN_COLLECTOR, "\"other\"");
    REFUSED(!cgc_precise_create(NULL, 99), CGC_PRECISE_BAD_ARGUMENT, "`collector` is NULL");
    REFUSED(cgc_precise_collect(NULL) < 0, CGC_PRECISE_BAD_ARGUMENT, "`heap` is NULL");
    REFUSED(!cgc_precise_tuple(heap, 0, NULL), CGC_PRECISE_BAD_SIZE, "at least one field");
    REFUSED(!cgc_precise_tuple(heap, SIZE_MAX, NULL), CGC_PRECISE_BAD_SIZE, "too large");
    REFUSED(!cgc_precise_record(heap, 0), CGC_PRECISE_BAD_ARGUMENT, "not defined");
    REFUSED(cgc_precise_pop_roots(heap, 1) < 0, CGC_PRECISE_ROOT_STACK, "underflow");

    cgc_precise_value list = CGC_PRECISE_NIL;
    CHECK(cgc_precise_set_root_limit(heap, 1) == 0 && cgc_precise_push_root(heap, &list) == 0);
    REFUSED(cgc_precise_push_root(heap, &list) < 0, CGC_PRECISE_ROOT_STACK, "overflow");
    do {
        list = cgc_precise_tuple(heap, 1, (cgc_precise_value[]){list});
    } while (list);
    REFUSED(true, CGC_PRECISE_OUT_OF_MEMORY, "out of memory");
    CHECK(cgc_precise_tuple(heap, 1, NULL) && cgc_precise_pop_roots(heap, 1) == 0);
}

int main(int argc, char **argv) {
    CHECK(argc == 2 && cgc_precise_last_error() == CGC_PRECISE_OK);
    cgc_precise_heap *heap = cgc_precise_create(argv[1], HEAP_WORDS);
    CHECK(heap);
    live_data_survives(heap);
    misuse_is_refused(heap);
    cgc_precise_destroy(heap);
    cgc_precise_destroy(NULL);
    return 0;
}
