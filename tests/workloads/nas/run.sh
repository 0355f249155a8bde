#!/bin/sh
# shellcheck shell=dash disable=SC2154
# Four culprits, each with a period of its own, among innocent programs. Each acts in its own part
# of a frame, so the time of a wake-up says who really caused it.
read -r START_S _ </proc/uptime
export START_S="${START_S%.*}"

for program in healthcheck applog indexer database webserver metrics; do
    "$WORKLOAD/$program.sh" &
    programs="$programs $!"
done
for program in $programs; do
    wait "$program"
done
