/* A request loop that cleans up after every good request and forgets to after a bad one. */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

enum { REQUESTS = 400000, BUFFER_SIZE = 4096, RECENT = 64 };

struct request {
    char *buffer, *path;
    long length;
};

static char *recent_paths[RECENT];

static void receive(char *buffer, long number) {
    memset(buffer, 0, BUFFER_SIZE);
    const char *length = number % 7 == 3 ? "chunked" : "512";
    snprintf(buffer, BUFFER_SIZE, "POST /orders/%ld HTTP/1.0\r\nContent-Length: %s\r\n\r\n", number, length);
}

static int serve(long number, long *bytes) {
    struct request *request = malloc(sizeof *request);
    if (!request || !(request->buffer = malloc(BUFFER_SIZE))) return 500;
    receive(request->buffer, number);

    const char *path = strchr(request->buffer, ' ') + 1;
    if (!(request->path = strndup(path, strcspn(path, " ")))) return 500;
    request->length = atol(strchr(path, ':') + 1);
    if (request->length <= 0) return 400; /* the leak */

    *bytes += request->length;
    free(recent_paths[number % RECENT]);
    recent_paths[number % RECENT] = request->path;
    free(request->buffer);
    free(request);
    return 200;
}

int main(void) {
    long served = 0, bytes = 0;
    for (long number = 0; number < REQUESTS; number++) served += serve(number, &bytes) == 200;
    printf("%ld served, %ld refused, %ld bytes, lately %s\n", served, REQUESTS - served, bytes, recent_paths[0]);
}
