# shellcheck shell=dash
# Comes before each scenario. The test reads the facts, and acts at each step.

fact() { echo "fact $*"; }
step() { echo "step $1" && read -r _; }
start() { agent=$(drowse-agent run --host vsock --no-blame --detach --monitor-config /run/monitor.toml); }
counter() { drowse-agent status | sed -n "s/.*\"$1\": *\([0-9]*\).*/\1/p"; }

# reaches COUNTER VALUE
reaches() {
    limit=$(($(date +%s) + 60))
    until [ "$(counter "$1")" -ge "$2" ]; do
        [ "$(date +%s)" -lt "$limit" ] || { echo "$1 stays below $2" && drowse-agent status && exit 1; }
        sleep 0.1
    done
}

# stop [SIGNAL]
stop() {
    kill "-${1:-TERM}" "$agent"
    while [ -e "/proc/$agent/exe" ] || [ -e "/proc/$agent/task/$((agent + 1))" ]; do sleep 0.05; done
}

mkdir -p /data
mount "$DEVICE" /data
