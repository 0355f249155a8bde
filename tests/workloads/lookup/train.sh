#!/bin/sh
# shellcheck disable=SC2154

"$WORKLOAD/query.sh" 1
