// Keeps objects of one C++ type, and loses those of another that has the same size.
#include <cstdio>
#include <map>
#include <memory>
#include <sys/prctl.h>
#include <unistd.h>

struct Base {
    virtual ~Base() = default;
    char bytes[200] = {1};
};

namespace shop {
struct Session : Base {};
template <class T> struct Order : Base {};
std::map<int, std::unique_ptr<Base>> sessions;
} // namespace shop

Base *volatile latest;

int main() {
    for (int i = 0; i < 40000; i++) {
        shop::sessions[i] = std::make_unique<shop::Session>();
        latest = new shop::Order<int>;
    }
    prctl(PR_SET_PTRACER, PR_SET_PTRACER_ANY);
    std::puts("0 0 0 0"), std::fflush(stdout);
    for (;;) pause();
}
