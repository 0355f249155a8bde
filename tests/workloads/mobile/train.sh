#!/bin/sh
# The docked session that the hoard learns from.
set -e

"$WORKLOAD/session.sh" 20030501 "$DOCKED_TASKS" 3
