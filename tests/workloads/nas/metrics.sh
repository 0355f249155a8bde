#!/bin/sh
# shellcheck shell=dash disable=SC2154
# Innocent: it keeps writing, but not to the disk.
# shellcheck source=/dev/null
. "$WORKLOAD/schedule.sh"

act() {
    echo "$1" >>/tmp/metrics
}
every 5 2
