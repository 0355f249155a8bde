#!/bin/sh
# Copies the model, and has flite speak two sets of sentences that have none in common.
# shellcheck disable=SC2154

cp -RL /usr/share/pocketsphinx/model/en-us model
mkdir training test
awk -v count=$((2 * SENTENCES)) 'BEGIN {
    split("send bring move take carry", verb)
    split("the doctors,some water,two engines,the people,more food,a small boat,the mail", what, ",")
    split("airport river station hospital bridge market school island city farm harbor", where)
    for (n = 0; n < count; n++)
        print n % 2 ? "test" : "training", n, verb[n % 5 + 1], what[n % 7 + 1], "to the", where[n % 11 + 1]
}' | while read -r set number sentence; do
    flite -voice rms -t "please $sentence before noon" -o "$set/$number.wav"
done
