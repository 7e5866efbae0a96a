#!/bin/sh
# A collected WeakMap loses its C structure.
# reported: ruby/ruby #7223
# needs: ruby (3.1.2)
# count: 1500000
# bounded: yes
# explained: yes
exec /usr/bin/ruby -e 'p (1..Integer(ARGV[0])).count { ObjectSpace::WeakMap.new }' "$1"
