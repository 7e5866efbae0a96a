#!/bin/sh
# Each command substitution loses a copy of the trap text.
# reported: ksh93/ksh #947
# needs: ksh (93u+m 1.0.4)
# count: 400000
# bounded: yes
# explained: yes
# A shell cannot trap a signal that was ignored when it started.
exec env --default-signal=INT ksh -c 'trap "print -u2 interrupted; exit 1" INT
for ((i = 0; i < $1; i++)); do last=$(print $i); done; print $last' ksh "$1"
