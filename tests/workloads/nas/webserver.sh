#!/bin/sh
# shellcheck shell=dash disable=SC2154
# Innocent: it keeps opening files on the disk, but they are in memory.
# shellcheck source=/dev/null
. "$WORKLOAD/schedule.sh"

act() {
    read -r _ <log/app.log
    ls -l www media >/dev/null
}
every 7 1
