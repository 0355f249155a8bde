#!/bin/sh
# shellcheck shell=dash
# Logs a line every 2 s and commits an order every 2, 4 or 6 s, with sqlite's default journal and
# its full syncs. Ticks are kept to the clock, so that every run does the same work in the same time.
# shellcheck disable=SC3040 # BusyBox's shell has pipefail.
set -e -o pipefail

# Sets `now`, in hundredths of a second, without starting a process.
read_clock() {
    read -r now _ </proc/uptime
    now=$((${now%.*} * 100 + 1${now#*.} - 100))
}

orders() {
    echo .timer on
    read_clock
    start=$now tick=0 next_order=1 random=1
    while [ $((tick += 1)) -le $((DURATION_S / 2)) ]; do
        read_clock
        [ $((left = start + tick * 200 - now)) -le 0 ] || usleep $((left * 10000))
        logger -t httpd "GET /orders/$tick 200"
        if [ "$tick" = "$next_order" ]; then
            random=$(((random * 1103515245 + 12345) % 2147483648))
            next_order=$((tick + 1 + random / 65536 % 3))
            echo "INSERT INTO orders (customer, note) VALUES ($((random % 1000)), printf('%0200d', $tick));"
        fi
        [ $((tick % 15)) != 0 ] || drowse-lab progress $((tick * 2)) "$DURATION_S" >&2
    done
}

orders | sqlite3 -bail db/orders.db >/tmp/commits
awk '/^Run Time/ { count++; sum += $4; if ($4 > most) most = $4 }
    END { print "commits", count; print "commit_mean_s", sum / count; print "commit_max_s", most }' /tmp/commits |
    while read -r name value; do drowse-lab metric "$name" "$value"; done
