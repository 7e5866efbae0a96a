#!/bin/sh
# Lua memory grows with EVAL (here, of ever-new scripts).
# reported: redis/redis #1621
# needs: redis-server (7.0.15)
# count: 120000
# bounded: no, the script cache still points to them
# explained: yes
# unseen: by cgc scan, in jemalloc's heap
d=$(mktemp -d)
( unset LD_PRELOAD; (
  while [ ! -S "$d/s" ]; do sleep 0.05; done
  seq "$1" | sed 's/.*/EVAL "return &" 0/' | redis-cli -s "$d/s" --pipe | tail -n 1
  redis-cli -s "$d/s" shutdown nosave; rm -r "$d" ) & )
exec redis-server --port 0 --unixsocket "$d/s" --dir "$d" --save '' --logfile /dev/null
