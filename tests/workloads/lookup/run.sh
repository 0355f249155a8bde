#!/bin/sh
# Other rows than those of the training run.
# shellcheck disable=SC2154

"$WORKLOAD/query.sh" 2
