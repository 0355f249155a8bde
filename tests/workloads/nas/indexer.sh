#!/bin/sh
# shellcheck shell=dash disable=SC2154
# A culprit: scans directories that nothing has looked at yet.
# shellcheck source=/dev/null
. "$WORKLOAD/schedule.sh"

act() {
    find "photos/$1" -newer www/index.html >/dev/null
}
every $((3 * FRAME_S)) $((FRAME_S * 185 / 100))
