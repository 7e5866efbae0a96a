# An interpreter whose own collector frees through realloc.
LD_PRELOAD=$LIB lua5.4 -e '
    local n = 0
    for r = 1, 30 do
        local t = {}
        for i = 1, 30000 do t[i] = {tostring(i) .. r, function() return i end} end
        n = n + #t[r][1]
    end
    print(n)'
