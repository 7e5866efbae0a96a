/* Another process holds the lock of this program's input pipe, and waits for our reply. */
#include "relay.h"

SCENARIO(beside_a_pipe_of_pointers) {
    int input[2], jobs[2];
    REQUIRE(pipe(input) == 0 && pipe(jobs) == 0);
    struct relay relay = start_relay(input[1]);
    queue_victims(jobs[1]), leak_all(), verify_queued(jobs[0]);
    finish_relay(relay);
    REQUIRE(read(input[0], &(char){0}, 1) == 1);
}
