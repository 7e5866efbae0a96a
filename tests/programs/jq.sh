# Reference-counted values.
LD_PRELOAD=$LIB jq -Rn '[limit(100000; inputs) | split(" ") | {a: .[0], b: .[1]}]
    | group_by(.a[0:2]) | map(length) | max' words.txt
