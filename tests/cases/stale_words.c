/* A work queue whose consumer forgets to free. One dead word that points to an early job would hold
 * every later one, so each scenario offers such a word a place to lie. */
#include "scenario.h"

struct job {
    struct job *next;
    char text[48];
};

static struct job *head, *tail;

NOINLINE static void push(void) {
    struct job *volatile job = calloc(1, sizeof *job);
    strcpy(job->text, opaque("job")); /* The loader binds this at its first call. */
    *(tail ? &tail->next : &head) = job, tail = job;
    job = NULL; /* What the program leaves in its own frames is beyond cgc. */
}

NOINLINE static void pop(void) {
    REQUIRE(head->text[0] == 'j');
    head = head->next;
}

/* The line buffer lies where the frames of `malloc` were, and is never filled. */
NOINLINE static void serve(void) {
    char line[8192];
    for (long i = 0; i < 5000000; i++) escape(line), push(), pop();
}

NOINLINE static void start_queue(void) {
    for (int i = 0; i < 8; i++) push();
}

SCENARIO(frames_of_malloc) { start_queue(), serve(); }

SCENARIO(frames_of_free_and_realloc) {
    static void *volatile blocks[1000];
    for (size_t i = 0; i < COUNT(blocks); i++) blocks[i] = malloc(sizeof(struct job));
    for (size_t i = 0; i < COUNT(blocks); i++) i % 2 ? free(blocks[i]) : free(realloc(blocks[i], 50000));
    for (size_t i = 0; i < COUNT(blocks); i++) blocks[i] = NULL;
    start_queue(), serve();
}

SCENARIO(frames_of_a_collection) {
    start_queue();
    for (int i = 0; i < 1000000; i++) push(), pop();
    serve();
}

static void *run_queue(void *unused) { return start_queue(), serve(), unused; }
SCENARIO(frames_in_a_thread) { join(spawn(run_queue, NULL)); }

/* A long-lived buffer takes the place of a freed note about a job, and is written only at its start. */
NOINLINE static void reuse_note(size_t size) {
    static char *volatile kept[16];
    static int count;
    struct job *volatile *note = malloc(size);
    note[2] = note[size / sizeof *note - 1] = head;
    free((void *)note);
    kept[count] = malloc(size), kept[count++][0] = 0;
}

SCENARIO(unwritten_bytes) {
    start_queue();
    for (size_t size = 40; size < 30000; size *= 3) reuse_note(size);
    scrub_stack(), serve();
}

SCENARIO(unwritten_bytes_amid_the_leak) {
    start_queue();
    for (int i = 0; i < 1000000; i++) push(), pop(), free(opaque(malloc(24)));
    for (size_t size = 40; size < 30000; size *= 3) reuse_note(size);
    scrub_stack(), serve();
}
