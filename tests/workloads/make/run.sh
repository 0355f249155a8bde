#!/bin/sh
# shellcheck disable=SC2154

# An emulator translates a library again for each address that it is loaded at.
echo 0 >/proc/sys/kernel/randomize_va_space
mount -o bind /dev dev
touch /tmp/started
# make leads a process group, as it would under an interactive shell.
# shellcheck disable=SC2086
setsid chroot . make -s -C /src $TARGETS
umount dev
# The time for which the processor had nothing to do but wait for the disk.
drowse-lab metric disk_wait_s "$(awk '/^cpu / { print $6 / 100 }' /proc/stat)"
drowse-lab metric cpu_s "$(awk '/^cpu / { print ($2 + $3 + $4 + $7 + $8) / 100 }' /proc/stat)"
if [ "$DROWSE_AGENT" ]; then
    drowse-lab metric monitor_cpu_s "$(cat "/proc/$(pidof drowse-agent)"/task/*/stat |
        awk '$2 ~ /drowse-(watch|learn|sync)/ { ticks += $14 + $15 } END { print ticks / 100 }')"
    drowse-agent status
fi
