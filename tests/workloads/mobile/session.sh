#!/bin/sh
# shellcheck shell=dash
# session.sh SEED TASKS SECONDS: one task every so many seconds, with programs from the disk.
# Documents are picked by Zipf's law: the nth favourite is used 1/n as often as the first. Another
# seed gives another session of the same user.
# shellcheck disable=SC3040 # BusyBox's shell has pipefail.
set -e -o pipefail

plan() {
    awk -v seed="$1" -v tasks="$2" -v notes="$NOTES" -v boxes="$MAILBOXES" -v clips="$CLIPS" '
    function random() { return (seed = seed * 16807 % 2147483647) / 2147483647 }
    function favourite(count,    rank, left) {
        if (!(count in total)) for (rank = 1; rank <= count; rank++) total[count] += 1 / rank
        left = random() * total[count]
        for (rank = 1; rank < count && (left -= 1 / rank) > 0; rank++) continue
        return rank * 37 % count + 1
    }
    BEGIN {
        for (task = 1; task <= tasks; task++) {
            roll = random()
            if (roll < 0.35) print task, "search", "notes/" favourite(notes)
            else if (roll < 0.50) print task, "outline", "notes/" favourite(notes)
            else if (roll < 0.60) print task, "edit", "notes/" favourite(notes)
            else if (roll < 0.85) print task, "mail", "mail/" favourite(boxes)
            else print task, "watch", "clips/" favourite(clips)
        }
    }'
}

app() {
    program=$1
    shift
    chroot /data "/usr/local/bin/$program" "$@" </dev/null >/dev/null
}

read -r start _ </proc/uptime
plan "$1" "$2" | while read -r task action file; do
    case $action in
    search) app grep -c "day 001" "$file" ;;
    outline) app sort -m "$file" ;;
    edit) app sed -n "1,3p" "$file" && echo "added in task $task" >>"$file" ;;
    mail) app sqlite3 "$file" "SELECT sum(length(body)) FROM messages; UPDATE messages SET seen = seen + 1 WHERE id = $task;" ;;
    watch) app mpeg2dec -o null "$file" 2>/dev/null ;;
    esac
    read -r now _ </proc/uptime
    [ $((left = ${start%.*} + task * $3 - ${now%.*})) -le 0 ] || sleep "$left"
    drowse-lab progress "$task" "$2"
done
