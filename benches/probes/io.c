/* `io {pipe|socket|file} BYTES` writes and reads back a message of that size from the heap, and
 * prints the time of one such round. The library watches these calls for pointers in transit. */
#include <sys/socket.h>
#include <unistd.h>

#include "probe.h"

enum { BATCHES = 21, ROUNDS = 2000 };

static int ascending(const void *a, const void *b) {
    return (*(const double *)a > *(const double *)b) - (*(const double *)a < *(const double *)b);
}

int main(int argc, char **argv) {
    require(argc == 3, "usage: io {pipe|socket|file} BYTES");
    ssize_t size = atol(argv[2]);
    char *message = malloc(size);
    for (ssize_t i = 0; i < size; i++) message[i] = 'a' + i % 26;

    int ends[2], is_file = !strcmp(argv[1], "file");
    if (is_file) {
        FILE *file = tmpfile();
        require(file != NULL, "cannot make a file");
        ends[0] = ends[1] = fileno(file);
    } else if (!strcmp(argv[1], "pipe")) {
        require(pipe(ends) == 0, "cannot make a pipe");
    } else {
        require(socketpair(AF_UNIX, SOCK_STREAM, 0, ends) == 0, "cannot make a socket");
    }

    double seconds[BATCHES];
    for (int batch = 0; batch < BATCHES; batch++) {
        double start = now_seconds();
        for (int round = 0; round < ROUNDS; round++) {
            require(write(ends[1], message, size) == size, "short write");
            if (is_file) lseek(ends[0], 0, SEEK_SET);
            require(read(ends[0], message, size) == size, "short read");
            if (is_file) lseek(ends[0], 0, SEEK_SET);
        }
        seconds[batch] = now_seconds() - start;
    }
    qsort(seconds, BATCHES, sizeof *seconds, ascending);
    figure("round_ns", seconds[BATCHES / 2] * 1e9 / ROUNDS);
}
