/* What the programs that test tracking share. */
#define _GNU_SOURCE
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

/* A function that stays a frame of its own, under its own name. */
#define FRAME __attribute__((noinline, unused))
/* Makes the compiler believe that a value is used, and so also prevents a tail call. */
#define USE(value) __asm__ volatile("" : : "r"(value) : "memory")
#define REQUIRE(condition) ((condition) ? (void)0 : (fprintf(stderr, "failed: %s\n", #condition), abort()))

/* Overwrites the copies of pointers that finished calls left on the stack. */
static FRAME void wipe_stack(void) {
    char below[8192];
    explicit_bzero(below, sizeof below);
}
