# The cases and probes of io_uring, through liburing in place of system calls. Also through one that
# comes later, with a plugin.
repository=${BASH_SOURCE%/*}/../..
build() { cc -O2 -pthread -fPIC -DWITH_LIBURING -I"$repository/tests/support" -I"$repository/cshim" "$@" -luring; }
build -pie "$repository/tests/cases/io_uring_requests.c" -o cases
build -pie "$repository/tests/probes/io_uring.c" -o probes
build -shared -Dmain=run "$repository/tests/cases/io_uring_requests.c" -o plugin.so
cc -x c - -o host -ldl <<'END'
#include <dlfcn.h>
int main(int count, char **words) {
    dlclose(dlopen("./plugin.so", RTLD_NOW));
    return ((int (*)(int, char **))dlsym(dlopen("./plugin.so", RTLD_LAZY), "run"))(count, words);
}
END

for scenario in finished_requests_leak threads_share_a_ring a_daemon_keeps_the_ring; do
    CGC_SPARE=0 LD_PRELOAD=$LIB ./cases $scenario
    echo $scenario
done
CGC_SPARE=0 LD_PRELOAD=$LIB ./host finished_requests_leak
# The probes need the library, and some provoke its warning.
for scenario in ${LIB:+$(./probes 2>&1 | tail -n +2)}; do
    env -u CGC_STATS -u CGC_STRESS LD_PRELOAD="$LIB" ./probes "$scenario" 2>said || { cat said >&2; exit 1; }
done
