# Four worker threads on epoll that give up root, under load from four clients that check every value.
# Frees too little to leave garbage.
open_to_other_users
LD_PRELOAD=$LIB memcached -s socket -t 4 -m 256 -u nobody &
server=$!
wait_until test -S socket
perl -MIO::Socket::UNIX - <<'END'
for my $client (1 .. 4) {
    next if fork;
    for my $connection (1 .. 40) {
        my $server = IO::Socket::UNIX->new(Peer => "socket") or die "connect: $!";
        for my $i (1 .. 100) {
            my ($key, $value) = ("$client-$connection-$i", "$client$i" x ($i * 10));
            print $server "set $key 0 0 ${\length $value} noreply\r\n$value\r\nget $key\r\n";
            my (undef, $got) = map { scalar <$server> } 1 .. 3;
            $got eq "$value\r\n" or die "wrong value for $key";
        }
    }
    exit;
}
print "client status $?\n" while wait > 0;
END
kill $server
wait $server
