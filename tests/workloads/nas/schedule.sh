#!/bin/sh
# shellcheck shell=dash disable=SC2154
# Sourced by the programs.

# every PERIOD_S FIRST_S: calls `act ROUND` at those times, until the run ends.
every() {
    local round=0 due="$2" now
    while [ "$due" -lt $((FRAMES * FRAME_S)) ]; do
        read -r now _ </proc/uptime
        now=$((${now%.*} - START_S))
        [ "$now" -ge "$due" ] || sleep $((due - now))
        act "$round"
        round=$((round + 1)) due=$((due + $1))
    done
}
