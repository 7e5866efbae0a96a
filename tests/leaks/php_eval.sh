#!/bin/sh
# Each evaluated closure stays in the compiler's arena.
# reported: php/php-src #8078
# needs: php8.2-cli
# count: 300000
# bounded: no, the arena still points to them
# explained: yes
exec php -d memory_limit=-1 -r '$sum = 0; for ($i = 0; $i < $argv[1]; $i++) { $one = eval("return fn() => 1;"); $sum += $one(); } echo $sum, "\n";' "$1"
