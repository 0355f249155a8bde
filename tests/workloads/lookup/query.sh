#!/bin/sh
# query.sh SEED: asks one sqlite3 process for rows at random, and checks its answers.
# shellcheck shell=dash disable=SC2154,SC3045
set -e

awk -v seed="$1" -v count="$QUERIES" -v rows=$((MEGABYTES * 1024)) \
    'BEGIN { srand(seed); while (count--) print int(rand() * rows) }' >/tmp/asked
# Waiting on an empty FIFO starts no process, so the pace holds on a slow processor.
mkfifo /tmp/empty
# sqlite3 leads a process group, as it would under an interactive shell.
while read -r id; do
    echo "SELECT CAST(body AS INTEGER) FROM rows WHERE id = $id;"
    read -r -t 0.5 _ <>/tmp/empty || true
done </tmp/asked | setsid sqlite3 -readonly rows.db >/tmp/answered
cmp /tmp/asked /tmp/answered
