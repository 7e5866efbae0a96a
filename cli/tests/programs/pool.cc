// Leaks from each of libstdc++'s pool allocators, beside lists that live in the pools too.
#include <array>
#include <cstdio>
#include <ext/mt_allocator.h>
#include <ext/pool_allocator.h>
#include <list>
#include <numeric>

template <template <class...> class Pool> static bool survives() {
    std::list<long, Pool<long>> kept;
    Pool<std::array<char, 100>> pool;
    for (long i = 0; i < 1500000; i++) {
        pool.allocate(1)->fill(1);
        if (i % 1500 == 0) kept.push_back(i / 1500);
    }
    return std::accumulate(kept.begin(), kept.end(), 0L) == 999 * 1000 / 2;
}

template <class T> using PoolAllocator = __gnu_cxx::__pool_alloc<T>;
template <class T> using ThreadAllocator = __gnu_cxx::__mt_alloc<T>;

int main() { std::puts(survives<PoolAllocator>() && survives<ThreadAllocator>() ? "intact" : "damaged"); }
