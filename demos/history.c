/* A server that keeps a record of every request that it has ever served. All of them can still be
 * reached, so no collector can reclaim one. `history MIB` runs until they take that much. */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

enum { BOOKMARKS = 4 };

struct record {
    struct record *earlier;
    long number;
    char *reply;
};

static struct record *serve(struct record *latest, long number) {
    char reply[512];
    int length =
        snprintf(reply, sizeof reply, "%ld squared is %-*ld", number, 100 + (int)(number % 200), number * number);
    struct record *record = malloc(sizeof *record);
    if (!record) exit(1);
    *record = (struct record){latest, number, strndup(reply, length)};
    return record;
}

int main(int argc, char **argv) {
    long requests = (argc > 1 ? atol(argv[1]) : 384) * 4096;
    struct record *latest = NULL, *bookmarks[BOOKMARKS] = {0};
    for (long number = 0; number < requests; number++) {
        latest = serve(latest, number);
        bookmarks[number * BOOKMARKS / requests] = latest;
    }
    for (int i = 0; i < BOOKMARKS && bookmarks[i]; i++) {
        struct record *record = bookmarks[i];
        for (int back = 0; back < 1000 && record->earlier; back++) record = record->earlier;
        printf("request %ld: %.*s\n", record->number, (int)(strstr(record->reply, "  ") - record->reply),
               record->reply);
    }
}
