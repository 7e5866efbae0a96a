// Overwriting one variable with ever-new values keeps every value.
// reported: casualcore/casual #275
// count: 700000
// bounded: yes
// explained: yes
#include <stdio.h>
#include <stdlib.h>

int main(int argc, char **argv) {
    if (argc != 2) return 2;
    char value[40];
    for (long left = atol(argv[1]); left > 0; left--) {
        snprintf(value, sizeof value, "%032lx", left);
        setenv("REQUEST_ID", value, 1);
    }
    puts(getenv("REQUEST_ID"));
}
