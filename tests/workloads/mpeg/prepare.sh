#!/bin/sh
# Makes two constant-rate MPEG-1 files of a moving test picture.
set -e

bits_per_s=$((MOVIE_KIB_PER_S * 1024 * 8))
mkdir movies
for part in 1 2; do
    ffmpeg -nostdin -v error -f lavfi -i testsrc2=size=352x240:rate=30000/1001 \
        -vf "hue=h=$((part * 90))" -t $((MOVIE_KIB / MOVIE_KIB_PER_S + 2)) \
        -c:v mpeg1video -b:v "$bits_per_s" -minrate "$bits_per_s" -maxrate "$bits_per_s" \
        -bufsize 600k -f mpeg "movies/$part.mpg"
    truncate -s "${MOVIE_KIB}K" "movies/$part.mpg"
done
