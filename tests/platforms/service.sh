# Follows steps 4 and 5 of docs/service.md under a running systemd. Part of `check`.

# start_app COMMAND_LINE overrides the service as `systemctl edit` would, and runs it to its end.
start_app() {
    mkdir -p /etc/systemd/system/app.service.d
    printf '[Service]\nExecStart=\nExecStart=%s\nLogsDirectory=app\n' "$1" \
        >/etc/systemd/system/app.service.d/override.conf
    systemctl daemon-reload && systemctl restart app 2>/dev/null
}

expect_service() {
    start_app "$2" || fail "service, $1: $(journalctl -u app -n 8 -o cat)"
}

check_service() {
    [[ $(stat -fc %T /sys/fs/cgroup) == cgroup2fs ]] || fail "service: no cgroup v2"
    cp -r /cgc/installed/. /usr/local && ldconfig && cp /cgc/bin/service /usr/sbin/app
    # The limit is below where the heap would go if cgc did not see it.
    cat >/etc/systemd/system/app.service <<END
[Service]
Type=oneshot
ExecStart=/usr/sbin/app
MemoryMax=48M
SystemCallFilter=@system-service
DynamicUser=yes
ProtectSystem=strict
END
    start_app /usr/sbin/app
    [[ $(systemctl show -P Result app) == @(oom-kill|signal) ]] || fail "service: not killed without cgc"

    local log=/var/log/app/gc.jsonl
    expect_service "as in the guide" "/usr/local/bin/cgc run --stats $log -- /usr/sbin/app"
    has_reclaimed $log || fail "service: nothing reclaimed in $log"
    /usr/local/bin/cgc report $log --html "$scratch/gc.html" >/dev/null || fail "service: no report"
    expect_service "a child with a cleared environment" "/usr/local/bin/cgc run -- /usr/sbin/app child"
    expect_service "a cleared environment" "/usr/bin/env -i LD_PRELOAD=libcgc.so /usr/sbin/app"
    journalctl --sync
    ! journalctl -u app | grep 'cgc: ' || fail "service: warnings in the journal"
    systemctl revert app &>/dev/null || fail "service: cannot revert"
    echo "service: ran under $(systemctl --version | sed -n 1p)"
}
