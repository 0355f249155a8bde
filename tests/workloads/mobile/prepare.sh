#!/bin/sh
# Installs the programs on the disk, as a handheld would have them, and makes the documents.
set -e

"$DROWSE" guest install . grep sed sort sqlite3 mpeg2dec
mkdir -p notes mail clips tmp

# Of 10 to 190 KB.
awk -v count="$NOTES" 'BEGIN {
    for (note = 1; note <= count; note++) {
        file = "notes/" note
        for (line = 1; line <= 200 + note * 7919 % 3600; line++)
            printf "%05d item %06d is to be discussed on day %03d\n", line * 31 % 9973, note * line % 999983, line % 365 >file
        close(file)
    }
}'

sqlite3 mail/1 <<'SQL'
CREATE TABLE messages (id INTEGER PRIMARY KEY, seen INTEGER, body TEXT);
INSERT INTO messages (seen, body) SELECT 0, printf('%01900d', value) FROM generate_series(1, 500);
SQL
for box in $(seq 2 "$MAILBOXES"); do cp mail/1 "mail/$box"; done

# A few frames, so that an emulated guest can keep up, padded to the size of a short video.
ffmpeg -nostdin -v error -f lavfi -i testsrc2=size=176x144:rate=25 -t 0.5 -c:v mpeg1video -f mpeg1video clips/1
yes | head -c 1500000 >>clips/1
for clip in $(seq 2 "$CLIPS"); do cp clips/1 "clips/$clip"; done
