# A log server whose threads hand messages to each other through queues, with modules.
cat >rsyslog.conf <<END
module(load="imuxsock" SysSock.Use="off")
input(type="imuxsock" Socket="$PWD/socket")
template(name="bare" type="string" string="%msg%\n")
user.* action(type="omfile" file="$PWD/messages" template="bare" queue.type="LinkedList")
END
LD_PRELOAD=$LIB rsyslogd -n -i NONE -f "$PWD/rsyslog.conf" &
server=$!
wait_until test -S socket
head -n 50000 words.txt | logger -u socket --socket-errors=on
has_all() { [[ $(wc -l <messages) == 50000 ]]; }
wait_until has_all
kill $server
wait $server
md5sum messages
