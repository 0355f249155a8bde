#!/bin/sh
# recognise.sh DIRECTORY: the command line is the same for each set, and only its list differs.
# shellcheck disable=SC2154
set -e

for file in "$1"/*.wav; do echo "${file%.wav}"; done >/tmp/list
# pocketsphinx leads a process group, as it would under an interactive shell.
setsid pocketsphinx_batch -adcin yes -adchdr 44 -cepdir . -cepext .wav -ctl /tmp/list \
    -hmm model/en-us -lm model/en-us.lm.bin -dict model/cmudict-en-us.dict \
    -hyp /tmp/heard -logfn /dev/null
drowse-lab metric sentences "$(grep -c '^[a-z]' /tmp/heard)"
