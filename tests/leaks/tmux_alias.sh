#!/bin/sh
# Every use of a command alias loses its parsed form.
# reported: tmux/tmux #5554
# needs: tmux (3.3a)
# count: 40000
# bounded: yes
# explained: yes
d=$(mktemp -d)
yes 'mark' | head -n 1000 > "$d/batch"
( unset LD_PRELOAD; (
  while [ ! -S "$d/s" ]; do sleep 0.05; done
  tmux -S "$d/s" new-session -d 'sleep 600' \; set -s 'command-alias[50]' 'mark=set -g @seen yes'
  for _ in $(seq $(($1 / 1000))); do tmux -S "$d/s" source-file "$d/batch"; done
  tmux -S "$d/s" show -gv @seen
  tmux -S "$d/s" kill-server; rm -r "$d" ) & )
exec tmux -D -S "$d/s" -f /dev/null
