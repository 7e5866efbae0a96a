# C++: the compiler on the standard library's templates, the linker, and the program they make.
cat >count.cc <<'END'
#include <future>
#include <iostream>
#include <map>
#include <stdexcept>
struct alignas(256) Line { std::string text = std::string(100, 'x'); };
static size_t count(int step) {
    std::map<std::string, std::unique_ptr<Line[]>> lines;
    for (int i = 0; i < 50000; i++) try {
        lines[std::to_string(i * step % 1009)] = std::make_unique<Line[]>(2);
        if (i % 50 == 0) throw std::runtime_error(lines.begin()->second[1].text);
    } catch (const std::exception &error) { lines.erase(std::to_string(std::string(error.what()).size())); }
    return lines.size();
}
int main() {
    auto first = std::async(std::launch::async, count, 3), second = std::async(std::launch::async, count, 7);
    std::cout << first.get() << ' ' << second.get() << '\n';
}
END
LD_PRELOAD=$LIB g++ -std=c++17 -pthread count.cc -o count
LD_PRELOAD=$LIB ./count
