#!/bin/sh
# shellcheck shell=dash
# Times the same work with and without blame, in turns. docs/agent.md has the command.

# 100 processes that each create a file, and 8 MiB written, synced and read back cold.
work() {
    for file in $(seq 100); do
        head -c 8192 /dev/zero >"small$file"
    done
    dd if=/dev/zero of=large bs=64k count=128 conv=fsync status=none
    echo 1 >/proc/sys/vm/drop_caches
    cat small* large >/dev/null
    rm small* large
    sync
}

timed() {
    began=$(drowse-lab now)
    work
    echo "$began $(drowse-lab now)" >>"/tmp/$1"
}

work
for _ in 1 2 3 4 5 6 7; do
    timed without_blame_s
    agent=$(drowse-agent --socket /tmp/second run --host vsock --detach)
    timed with_blame_s
    kill "$agent"
    while [ -e /tmp/second ]; do sleep 0.1; done
done
for name in without_blame_s with_blame_s; do
    drowse-lab metric "$name" "$(awk '{ print $2 - $1 }' "/tmp/$name" | sort -n | sed -n 4p)"
done
