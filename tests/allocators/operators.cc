/* C++'s `new` and `delete`, as a program or as a plugin. With -DOWN it replaces two of the forms. */
#include "case.h"
#include <new>

#ifdef OWN
static long own_blocks;

/* Neither heap could take the other's blocks. */
void *operator new(size_t size) {
    char *block = size < SIZE_MAX / 4 ? (char *)malloc(size + 16) : nullptr;
    if (!block) throw std::bad_alloc();
    return own_blocks++, strcpy(block, "own") + 16;
}

void operator delete(void *block) noexcept {
    if (!block) return;
    char *start = (char *)((uintptr_t)block - 16);
    REQUIRE(strcmp(start, "own") == 0);
    own_blocks--, free(start);
}
#endif

enum { FORMS = 8, PLAIN_FORMS = 4, ALIGNMENT = 256 };
static const auto aligned = std::align_val_t(ALIGNMENT);
static volatile size_t too_much = SIZE_MAX / 2;

NOINLINE static char *make(int form, size_t size) {
    void *block = form == 0   ? operator new(size)
                  : form == 1 ? operator new[](size)
                  : form == 2 ? operator new(size, std::nothrow)
                  : form == 3 ? operator new[](size, std::nothrow)
                  : form == 4 ? operator new(size, aligned)
                  : form == 5 ? operator new[](size, aligned)
                  : form == 6 ? operator new(size, aligned, std::nothrow)
                              : operator new[](size, aligned, std::nothrow);
    escape(&block);
    REQUIRE((uintptr_t)block % (form < PLAIN_FORMS ? 16 : ALIGNMENT) == 0);
    return (char *)block;
}

/* By the plain, sized or nothrow `delete` that goes with the form. */
NOINLINE static void dispose(int form, int way, void *block, size_t size) {
    switch ((form / PLAIN_FORMS * 2 + form % 2) * 3 + way) {
    case 0: return operator delete(block);
    case 1: return operator delete(block, size);
    case 2: return operator delete(block, std::nothrow);
    case 3: return operator delete[](block);
    case 4: return operator delete[](block, size);
    case 5: return operator delete[](block, std::nothrow);
    case 6: return operator delete(block, aligned);
    case 7: return operator delete(block, size, aligned);
    case 8: return operator delete(block, aligned, std::nothrow);
    case 9: return operator delete[](block, aligned);
    case 10: return operator delete[](block, size, aligned);
    default: return operator delete[](block, aligned, std::nothrow);
    }
}

/* Each form alone leaks more than the bound. */
static void every_form() {
    char *volatile held[VICTIMS];
    EACH(i) held[i] = strcpy(make(i % FORMS, VICTIM_SIZE), victim(i));
    for (int form = 0; form < FORMS; form++) {
        for (long i = 0; i < 136 << 8; i++) *make(form, 4000) = 1;
        for (int i = 0; i < 1000; i++) memset(make(form, VICTIM_SIZE), 0xEE, VICTIM_SIZE);
        for (int way = 0; way < 3; way++) dispose(form, way, make(form, 0), 0), dispose(form, way, nullptr, 0);
    }
    EACH(i) {
        REQUIRE(intact(held[i], i));
        dispose(i % FORMS, i / FORMS % 3, held[i], VICTIM_SIZE);
    }
}

static bool fails(int form, size_t size) {
    bool throws = form % PLAIN_FORMS < 2;
    try {
        char *block = make(form, size);
        REQUIRE(block || !throws);
        dispose(form, 0, block, size);
        return !block;
    } catch (const std::bad_alloc &) {
        REQUIRE(throws);
        return true;
    }
}

static int handled;
static void *reserve;

/* Under CGC_MAX_HEAP=64M. */
static void exhaustion() {
    const size_t most = 40 << 20;
    for (int form = 0; form < FORMS; form++) {
        REQUIRE(fails(form, too_much) && fails(form, 2 * most));
        handled = 0;
        std::set_new_handler([] {
            if (++handled == 3) std::set_new_handler(nullptr);
        });
        REQUIRE(fails(form, too_much) && handled == 3);
        std::set_new_handler([] { throw std::bad_alloc(); });
        REQUIRE(fails(form, too_much));
        reserve = malloc(most);
        std::set_new_handler([] { free(reserve), reserve = nullptr, std::set_new_handler(nullptr); });
        REQUIRE(reserve && !fails(form, most) && !reserve);
    }
    hold_on_stack(leak_all);
}

/* Two callers at one depth of the stack, of which only one leaks. */
template <int CALLER> NOINLINE static char *make_for() {
    char *block = CALLER & 2 ? new (std::nothrow) char[VICTIM_SIZE] : (char *)operator new(VICTIM_SIZE);
    return escape(block), block[0] = CALLER, block;
}

static volatile uintptr_t hidden[VICTIMS];

static void origins() {
    EACH(i) {
        char *block = i % 2 ? make_for<0>() : make_for<2>();
        hidden[i] = ~(uintptr_t)strcpy(block, victim(i));
    }
    for (long i = 0; i < LEAK_MIB << 13; i++)
        memset(make_for<1>(), 0xEE, VICTIM_SIZE), memset(make_for<3>(), 0xEE, VICTIM_SIZE);
    EACH(i) REQUIRE(intact((char *)~hidden[i], i));
}

#ifdef OWN
/* The standard has the other forms call these. */
static void replaced() {
    for (int form = 0; form < FORMS; form++)
        for (int way = 0; way < 3; way++) {
            long before = own_blocks;
            char *block = make(form, 24);
            REQUIRE(own_blocks == before + (form < PLAIN_FORMS));
            dispose(form, way, block, 24);
            REQUIRE(own_blocks == before && fails(form, too_much));
        }
    every_form();
}
#endif

extern "C" void run(const char *name) {
    if (strcmp(name, "every_form") == 0) return every_form();
    if (strcmp(name, "exhaustion") == 0) return exhaustion();
    if (strcmp(name, "origins") == 0) return origins();
#ifdef OWN
    if (strcmp(name, "replaced") == 0) return replaced();
#endif
    REQUIRE(!"a known scenario");
}

#ifndef PLUGIN
int main(int argc, char **argv) { run(argc > 1 ? argv[1] : ""); }
#endif
