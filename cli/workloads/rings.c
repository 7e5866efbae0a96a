/* Long-lived, mutated, cyclic data: a directory of doubly linked rings, whose members carry
 * payloads of many sizes.
 *
 * Most steps give a member a new payload, which stores a young object in an old one. Some replace
 * a member, and a few replace a whole ring, which leaves a dead cycle. */
#include "workload.h"

enum { RINGS = 128, MIN_MEMBERS = 2, MAX_MEMBERS = 32, MAX_PAYLOAD_FIELDS = 12 };
enum { STEPS_PER_ROUND = 20000, STEPS_PER_NEW_MEMBER = 8, STEPS_PER_NEW_RING = 256 };
enum { NEXT, PREVIOUS, PAYLOAD, MEMBER_FIELDS };

/* Refers to one member of each ring. */
static value directory;
static uint64_t random_state = 1;

static uint32_t random_below(uint32_t limit) {
    random_state = random_state * 6364136223846793005u + 1442695040888963407u;
    return (random_state >> 32) * limit >> 32;
}

/* A payload's first field is its length. */
static value new_payload(void) {
    size_t count = 1 + random_below(MAX_PAYLOAD_FIELDS);
    value fields[MAX_PAYLOAD_FIELDS];
    fields[0] = number(count);
    for (size_t index = 1; index < count; index++) fields[index] = number(random_state + index);
    return make(count, fields);
}

static size_t payload_length(value member) { return number_in(field(field(member, PAYLOAD), 0)); }

static uint64_t mix_payload(uint64_t checksum, value member) {
    return mix(checksum, field(field(member, PAYLOAD), payload_length(member) - 1));
}

static void release_payload(value member) { release(field(member, PAYLOAD), payload_length(member)); }

static void release_member(value member) {
    release_payload(member);
    release(member, MEMBER_FIELDS);
}

static void join(value member, value next) {
    set_field(member, NEXT, next);
    set_field(next, PREVIOUS, member);
}

static value new_member(void) {
    value payload = new_payload();
    return TUPLE(NIL, NIL, payload);
}

static void insert_member(size_t ring) {
    value member = new_member();
    value head = field(directory, ring);
    join(member, field(head, NEXT));
    join(head, member);
}

static void remove_head(size_t ring) {
    value head = field(directory, ring);
    set_field(directory, ring, field(head, NEXT));
    join(field(head, PREVIOUS), field(head, NEXT));
    release_member(head);
}

static void release_ring(value head) {
    if (!MUST_RELEASE || head == NIL) return;
    set_field(field(head, PREVIOUS), NEXT, NIL);
    for (value member = head, next; member != NIL; member = next) {
        next = field(member, NEXT);
        release_member(member);
    }
}

static void replace_ring(size_t ring) {
    value head = new_member();
    join(head, head);
    release_ring(field(directory, ring));
    set_field(directory, ring, head);
    size_t members = MIN_MEMBERS + random_below(MAX_MEMBERS - MIN_MEMBERS + 1);
    while (--members) insert_member(ring);
}

/* Also turns the ring, so that every member's time comes. */
static void replace_payload(size_t ring) {
    value payload = new_payload();
    value head = field(directory, ring);
    release_payload(head);
    set_field(head, PAYLOAD, payload);
    set_field(directory, ring, field(head, PREVIOUS));
}

static uint64_t mix_ring(uint64_t checksum, value head) {
    value member = head;
    do {
        checksum = mix_payload(checksum, member);
        member = field(member, NEXT);
    } while (member != head);
    return checksum;
}

uint64_t workload_rings(long rounds) {
    hold(&directory);
    directory = make(RINGS, NULL);
    for (size_t ring = 0; ring < RINGS; ring++) replace_ring(ring);

    uint64_t checksum = 0;
    for (long step = 1; step <= rounds * STEPS_PER_ROUND; step++) {
        size_t ring = random_below(RINGS);
        checksum = mix_payload(checksum, field(directory, ring));
        if (step % STEPS_PER_NEW_RING == 0) {
            replace_ring(ring);
        } else if (step % STEPS_PER_NEW_MEMBER == 0) {
            insert_member(ring);
            remove_head(ring);
        } else {
            replace_payload(ring);
        }
        safe_point();
    }

    for (size_t ring = 0; ring < RINGS; ring++) checksum = mix_ring(checksum, field(directory, ring));
    let_go(1);
    return checksum;
}
