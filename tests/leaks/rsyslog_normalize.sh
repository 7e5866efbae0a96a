#!/bin/sh
# A user-defined type that fails to match loses its JSON object.
# reported: rsyslog/rsyslog #3779 (rsyslog/liblognorm #223)
# needs: rsyslog (8.2302, liblognorm 2.0.6)
# count: 60000
# bounded: yes
# explained: yes
d=$(mktemp -d)
cat > "$d/rules" <<'END'
version=2
type=@peer:%host:ipv4%:%port:number%
type=@user:uid=%uid:number%
rule=:%who:@peer% connected
rule=:%who:@user% connected
rule=:%id:number% done
END
cat > "$d/conf" <<END
global(workDirectory="$d")
main_queue(queue.size="2000")
module(load="imuxsock" SysSock.Use="off")
module(load="mmnormalize")
input(type="imuxsock" Socket="$d/s" RateLimit.Interval="0" FlowControl="on")
template(name="id" type="string" string="%\$!id%\n")
set \$.text = ltrim(\$msg);
action(type="mmnormalize" rulebase="$d/rules" variable="\$.text")
if \$!id == "$1" then action(type="omfile" file="$d/last" template="id")
END
( unset LD_PRELOAD; (
  while [ ! -S "$d/s" ]; do sleep 0.05; done
  seq "$1" | sed 's/$/ done/' | logger -u "$d/s" -t case
  while [ ! -s "$d/last" ]; do sleep 0.05; done
  cat "$d/last"; kill $$; sleep 1; rm -r "$d" ) & )
exec /usr/sbin/rsyslogd -n -f "$d/conf" -i NONE
