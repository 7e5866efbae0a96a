# C++: strings and containers in CMake's interpreter.
cat >script.cmake <<'END'
file(STRINGS words.txt lines LIMIT_COUNT 20000)
foreach(line IN LISTS lines)
    string(REGEX REPLACE "([0-9a-f]+) ([0-9]+)" "\\2;\\1" parts "${line}")
    list(SORT parts)
    string(MD5 digest "${digest}${parts}")
endforeach()
message(STATUS "${digest}")
END
LD_PRELOAD=$LIB cmake -P script.cmake
