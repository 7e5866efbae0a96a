# A time server that gives up root. It has no sources here, and leaves the clock alone.
# May skip every collection: Debian starts it with -F 1, which installs a seccomp filter.
open_to_other_users
port=$(free_port)
LD_PRELOAD=$LIB chronyd -F 1 -4 -d -x -U -u "$( ((EUID)) && id -un || echo nobody)" "port $port" "pidfile $PWD/pid" \
    'bindaddress 127.0.0.1' 'allow 127.0.0.1' 'local stratum 8' 'cmdport 0' 'bindcmdaddress /' 2>log &
server=$!
sum_strata() {
    perl -MIO::Socket::INET - "$port" <<'END'
my $server = IO::Socket::INET->new(PeerAddr => "127.0.0.1:$ARGV[0]", Proto => "udp");
for (1 .. 2000) {
    alarm 20;
    $server->send(pack "C x39 Q", 0x23, $_);
    defined $server->recv(my $reply, 48) or die "recv: $!";
    $sum += unpack "x C", $reply;
}
print "$sum\n";
END
}
wait_until sum_strata
sum_strata
kill $server
wait $server
