#!/bin/sh
# Half a minute in the dock, for the hoard to be topped up, and then a new session on battery. The
# guest has just booted, so its page cache hides nothing.
set -e

sleep 30
drowse-lab undock
"$WORKLOAD/session.sh" 19870901 "$BATTERY_TASKS" 5
