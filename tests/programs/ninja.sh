# C++: a large build graph, and commands started by posix_spawn while it waits in ppoll.
{
    echo 'rule note'
    echo '  command = echo $in >$out'
    seq 2 40000 | gawk '{ print "build goal" $1 ": phony goal" int($1 / 2) }'
    for i in {1..100}; do echo "build out$i: note goal$((i * 400))"; done
    echo 'build goal1: phony'
} >build.ninja
LD_PRELOAD=$LIB ninja -j4 >/dev/null
cat out* | md5sum
LD_PRELOAD=$LIB ninja -t graph | wc -l
