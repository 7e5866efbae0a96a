# Associative arrays of growing strings.
LD_PRELOAD=$LIB gawk '
    { for (i = 1; i <= NF; i++) seen[$i] = seen[$i] NR }
    NR % 50000 == 0 { n += length(seen); delete seen }
    END { print n }' words.txt
