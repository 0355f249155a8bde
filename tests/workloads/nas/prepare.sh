#!/bin/sh
# shellcheck shell=dash disable=SC2154
mkdir db log media www
head -c 65536 /dev/zero | tr '\0' x | tee media/probe.bin db/state.db >www/index.html
echo started >log/app.log
for frame in $(seq 0 "$FRAMES"); do
    for album in 1 2 3 4 5; do
        mkdir -p "photos/$frame/$album"
        (cd "photos/$frame/$album" && seq 20 | xargs touch)
    done
done
