#!/bin/sh
# shellcheck shell=dash disable=SC2154
# A culprit: reads a file past the page cache.
# shellcheck source=/dev/null
. "$WORKLOAD/schedule.sh"

act() {
    dd if=media/probe.bin of=/dev/null bs=4096 count=1 iflag=direct status=none
}
every "$FRAME_S" $((FRAME_S * 10 / 100))
