# shellcheck shell=dash disable=SC2154
# Learns a job on battery, docks, and runs it again on a cold cache, some of its files changed.

odd=$(printf 'caf\351')
cd /data || exit
mkdir -p "a/$odd" out pinned
for name in "a/$odd/$odd" a/deleted a/rewritten pinned/notes; do echo "$name" >"$name"; done
dd if=/dev/zero of=stream bs=1M count=3 2>/dev/null
cp "$(which busybox)" busybox
sync
cat >/run/job <<END
sleep 0.3
cat /data/a/$odd/$odd /data/a/deleted /data/a/rewritten /data/stream >/dev/null 2>&1
(/data/busybox true)
echo made >/data/out/\$\$
END
cd /
place() { fact "$1" "$(drowse-agent extents --disk /dev/vda "/data/$2" | xargs)"; }

mkdir -p /run/supplies/AC
echo 0 >/run/supplies/AC/online
cat >/run/monitor.toml <<END
power_supplies = "/run/supplies"
learn = { directory = "/run/hints", min_run = "1ms" }
write_back.enabled = false
hoard = { enabled = true, pin = ["/data/pinned"] }
END
start
reaches files_pinned 1
until umount /data; do sleep 0.1; done
until [ "$(counter file_systems)" = 0 ]; do sleep 0.1; done
mount "$DEVICE" /data
reaches file_systems 1
setsid sh /run/job
reaches runs_waiting 1
fact learned_on_battery "$(counter runs_learned)"
echo 1 >/run/supplies/AC/online
reaches runs_learned 1
sleep 2
stop
step trained

rm /data/a/deleted
mv /data/a/rewritten /data/a/moved
echo again >/data/a/rewritten
sync
place odd "a/$odd/$odd"
place stream stream
place busybox busybox
place rewritten a/rewritten
place moved a/moved
place pinned pinned/notes
echo "not a program" >>/run/hints/hints.db
sed -i /hoard/d /run/monitor.toml
umount /data
mount "$DEVICE" /data
# The search for pins had read this much before the first run.
ls -l /data/pinned >/dev/null
start
trace=/sys/kernel/tracing
echo 'rwbs ~ "R*"' >$trace/events/block/block_bio_queue/filter
echo 1 >$trace/events/block/block_bio_queue/enable
setsid sh /run/job
reaches runs_learned 1
sync
fact reads "$(sed -n 's/.* \([0-9]*\) + \([0-9]*\) .*/\1 \2/p' $trace/trace | xargs)"
fact damaged "$(counter damaged_database_lines)"
fact missing "$(counter files_missing)"

# More opens than fanotify can queue, while the agent cannot read them.
if [ "$FLOOD" ]; then
    stop
    echo 16 >/proc/sys/fs/fanotify/max_queued_events
    start
    kill -STOP "$agent"
    for name in $(seq 40); do : >"/data/out/flood$name"; done
    kill -CONT "$agent"
    reaches lost_events 1
fi
stop
step hinted
