#!/bin/sh
# shellcheck disable=SC2154

sh -e "$WORKLOAD/run.sh"
