# A server that executes itself anew for each client, and parses in a seccomp sandbox after chroot.
((EUID)) || mkdir -p /run/sshd
for key in host user; do ssh-keygen -q -t ed25519 -N '' -f $key; done
port=$(free_port)
LD_PRELOAD=$LIB /usr/sbin/sshd -D -e -f /usr/share/openssh/sshd_config -h "$PWD/host" \
    -o "ListenAddress=127.0.0.1:$port" -o "AuthorizedKeysFile=$PWD/user.pub" -o StrictModes=no \
    -o PasswordAuthentication=no -o PidFile=none -o LogLevel=ERROR -o PermitUserRC=no -o ForceCommand=cat 2>log &
server=$!
echo_back() {
    LD_PRELOAD=$LIB ssh -F /dev/null -T -i user -p "$port" -o BatchMode=yes -o IdentitiesOnly=yes \
        -o IdentityAgent=none -o StrictHostKeyChecking=no -o UserKnownHostsFile=known -o LogLevel=ERROR \
        -o RekeyLimit=2M 127.0.0.1
}
wait_until bash -c "exec 3</dev/tcp/127.0.0.1/$port"
for _ in 1 2 3; do echo_back <words.txt | md5sum; done
kill $server
wait $server
