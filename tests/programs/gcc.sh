# make, the compiler and the assembler.
for i in {1..300}; do
    echo "int f$i(int *p, int n) { int s = 0; while (n--) s += p[n] * $i; return s; }"
done >a.c
LD_PRELOAD=$LIB make -s --no-print-directory CC=gcc CFLAGS=-O2 a.o
md5sum <a.o
