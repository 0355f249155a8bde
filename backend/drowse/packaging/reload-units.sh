#!/bin/sh
# Tells systemd that the units have changed. Nothing is enabled or restarted: a server that stops
# takes its guest's disk away.
if [ -d /run/systemd/system ]; then
    systemctl daemon-reload || true
fi
