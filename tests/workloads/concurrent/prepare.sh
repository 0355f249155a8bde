#!/bin/sh
# Makes the movies, and ten tracks of CD audio: a tone on one channel and noise on the other.
set -e

"$WORKLOAD/../mpeg/prepare.sh"
mkdir wav mp3
bytes_per_sample=4
for track in 0 1 2 3 4 5 6 7 8 9; do
    ffmpeg -nostdin -v error -f lavfi -i "sine=frequency=$((220 + 55 * track)):sample_rate=44100" \
        -f lavfi -i "anoisesrc=color=pink:amplitude=0.2:sample_rate=44100:seed=$track" \
        -filter_complex "amerge,atrim=end_sample=$((TRACK_KIB * 1024 / bytes_per_sample))" \
        -c:a pcm_s16le -bitexact "wav/$track.wav"
done
