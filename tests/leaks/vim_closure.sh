#!/bin/sh
# A wrapped closure kept in a local variable is never released.
# reported: vim/vim #14798
# needs: vim (9.0.1378)
# count: 60000
# bounded: no, Vim's own lists still point to them
# explained: yes
exec vim -Nes -u NONE -i NONE -S /dev/fd/3 3<<END
vim9script
def Wrap(Callback: func): func
  return () => Callback()
enddef
def Once(n: number): number
  var captured = n
  var Wrapped: func = Wrap(() => captured)
  return 1
enddef
var total = 0
for n in range($1 / 1000)
  for m in range(1000)
    total += Once(m)
  endfor
endfor
writefile([string(total)], '/dev/stdout', 'a')
qa!
END
