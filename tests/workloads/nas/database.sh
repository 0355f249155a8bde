#!/bin/sh
# shellcheck shell=dash disable=SC2154
# A culprit: updates a record and waits until it is durable.
# shellcheck source=/dev/null
. "$WORKLOAD/schedule.sh"

act() {
    echo "$1" | dd of=db/state.db conv=notrunc,fsync status=none
}
every $((4 * FRAME_S)) $((FRAME_S * 135 / 100))
