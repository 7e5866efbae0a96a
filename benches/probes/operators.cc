/* `operators NAME [DIVISOR]` runs a C++ workload that lives on `new` and `delete`, and prints a checksum.
 * A divisor shortens it, for counting instructions. */
#include <cstdio>
#include <cstdlib>
#include <map>
#include <memory>
#include <random>
#include <string>
#include <thread>
#include <unordered_map>
#include <vector>

namespace {

struct Tree {
    std::unique_ptr<Tree> left, right;

    explicit Tree(int depth) {
        if (depth > 0) left = std::make_unique<Tree>(depth - 1), right = std::make_unique<Tree>(depth - 1);
    }
    size_t size() const { return left ? 1 + left->size() + right->size() : 1; }
};

size_t objects(size_t rounds) {
    size_t sum = 0;
    while (rounds--) sum += Tree(4 + rounds % 8).size();
    return sum;
}

size_t arrays(size_t rounds) {
    std::minstd_rand random;
    std::vector<std::unique_ptr<char[]>> slots(1024);
    size_t sum = 0;
    while (rounds--) {
        size_t number = random(), size = 8 + (number >> 10) % 256;
        auto &slot = slots[number % 1024];
        if (slot) sum += slot[0];
        slot.reset(new char[size]);
        slot[0] = size % 128;
    }
    return sum;
}

size_t containers(size_t rounds) {
    std::minstd_rand random;
    size_t sum = 0;
    while (rounds--) {
        std::map<unsigned, std::string> names;
        std::unordered_map<unsigned, std::vector<unsigned>> groups;
        for (int i = 0; i < 200; i++) {
            unsigned key = random();
            names[key % 256] = std::string(16 + key % 64, 'n') + "/suffix";
            groups[key % 64].push_back(key);
        }
        sum += names.size() + groups.size();
    }
    return sum;
}

size_t threads(size_t rounds) {
    size_t sums[2];
    std::thread other([&] { sums[1] = objects(rounds); });
    sums[0] = objects(rounds);
    other.join();
    return sums[0] + sums[1];
}

} // namespace

int main(int argc, char **argv) {
    const std::map<std::string, std::pair<size_t (*)(size_t), size_t>> workloads = {
        {"objects", {objects, 100000}},
        {"arrays", {arrays, 100000000}},
        {"containers", {containers, 40000}},
        {"threads", {threads, 100000}},
    };
    auto found = workloads.find(argc > 1 ? argv[1] : "");
    long divisor = argc > 2 ? atol(argv[2]) : 1;
    if (found == workloads.end() || divisor < 1) {
        fputs("usage: operators objects|arrays|containers|threads [DIVISOR]\n", stderr);
        return 2;
    }
    printf("%zu\n", found->second.first(found->second.second / divisor));
}
