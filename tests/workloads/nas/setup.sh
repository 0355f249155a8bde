#!/bin/sh
# shellcheck shell=dash disable=SC2154
echo "${DIRTY_EXPIRE_S}00" >/proc/sys/vm/dirty_expire_centisecs
echo "${WRITEBACK_EVERY_S}00" >/proc/sys/vm/dirty_writeback_centisecs
# A server that has been up for a while has these in memory.
cat www/index.html log/app.log db/state.db >/dev/null
ls -l www media >/dev/null
