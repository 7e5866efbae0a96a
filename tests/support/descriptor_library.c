/* A library for tests to dlopen, built with -mtls-dialect=gnu2. A thread's first use of its storage
 * allocates, by a call across which the compiler keeps values in registers. */

/* Too large for the room that the loader sets aside at the start. */
__thread char uses[4000];

double multiply_and_add(long index, double a, double b, double c, double d, double e, double f, double g, double h) {
    uses[index]++;
    (void)a, (void)b;
    return c * d + e * f + g * h;
}
