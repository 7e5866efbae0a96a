# An interpreter with a caching allocator above malloc, and a notifier.
cat >script.tcl <<'END'
set file [open words.txt]
for {set round 0} {$round < 30} {incr round} {
    set counts {}
    foreach word [split [read $file 100000]] { dict incr counts [string range $word 0 2] }
    after 1 {set tick 1}
    vwait tick
    puts [zlib crc32 [string repeat [lsort -stride 2 $counts] 20]]
}
END
LD_PRELOAD=$LIB tclsh script.tcl
