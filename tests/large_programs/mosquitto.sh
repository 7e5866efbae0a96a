# A message broker that gives up root, with pointers in its epoll set, and its threaded clients.
open_to_other_users
printf '%s\n' "listener 0 $PWD/socket" 'allow_anonymous true' 'max_queued_messages 0' 'log_type all' >mosquitto.conf
LD_PRELOAD=$LIB mosquitto -c mosquitto.conf 2>log &
server=$!
wait_until test -S socket
LD_PRELOAD=$LIB mosquitto_sub --unix socket -t words -q 1 -C 20000 >received &
subscriber=$!
wait_until grep SUBACK log
head -n 20000 words.txt | LD_PRELOAD=$LIB mosquitto_pub --unix socket -t words -q 1 -l
wait $subscriber
md5sum received
kill $server
wait $server
