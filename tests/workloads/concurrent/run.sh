#!/bin/sh
# Encodes the tracks as fast as the processor allows while the movies play.
set -e

"$WORKLOAD/../mpeg/run.sh" &
player=$!

start=$(drowse-lab now)
# An encoder knows its files but not its speed, so it gives no rate.
if [ "$DROWSE_AGENT" ]; then
    drowse-agent hint wav/*.wav >/dev/null
fi
for track in 0 1 2 3 4 5 6 7 8 9; do
    # 96 kbit/s makes the paper's 43 MB of output.
    lame --quiet -f -b 96 --resample 44.1 --noreplaygain "wav/$track.wav" "mp3/$track.mp3"
done
drowse-lab metric encode_s "$(awk "BEGIN { print $(drowse-lab now) - $start }")"

wait "$player"
# The time for which the processor had nothing to do but wait for the disk.
drowse-lab metric disk_wait_s "$(awk '/^cpu / { print $6 / 100 }' /proc/stat)"
