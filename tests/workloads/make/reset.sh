#!/bin/sh
# Removes what the training run made, so that the measured run makes it again.

find src -type f -newer /tmp/started -exec rm {} +
