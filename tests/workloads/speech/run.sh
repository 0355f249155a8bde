#!/bin/sh
# shellcheck disable=SC2154

"$WORKLOAD/recognise.sh" test
