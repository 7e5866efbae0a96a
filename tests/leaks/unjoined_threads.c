// Finished threads are never joined.
// reported: baresip/baresip #2549 (the pattern, not the program)
// count: 4000
// bounded: no, the stacks are mappings, which a join may still need
// explained: yes
#include <pthread.h>
#include <semaphore.h>
#include <stdio.h>
#include <stdlib.h>

static void *work(void *done) {
    sem_post(done);
    return NULL;
}

int main(int argc, char **argv) {
    if (argc != 2) return 2;
    sem_t done;
    sem_init(&done, 0, 0);
    long started = 0;
    for (pthread_t thread; started < atol(argv[1]) && !pthread_create(&thread, NULL, work, &done); started++)
        sem_wait(&done);
    printf("%ld\n", started);
}
