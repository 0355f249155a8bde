#!/bin/sh
# shellcheck shell=dash disable=SC2154
# A culprit: appends to a log, and leaves the writing to the kernel.
# shellcheck source=/dev/null
. "$WORKLOAD/schedule.sh"

act() {
    echo "round $1" >>log/app.log
}
every $((2 * FRAME_S)) $((FRAME_S * 35 / 100))
