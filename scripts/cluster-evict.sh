#!/usr/bin/env bash
# Finds one idle-time cutoff for a whole cluster, and with --apply evicts by it on every primary.
#
#   cluster-evict.sh [--apply] HOST:PORT BYTES n|TARGET n|FRACTION f [MATCH pattern] [VOLATILE]
#
# REDIS_CLI names the client and any options for it; REDISCLI_AUTH holds a password.
set -euo pipefail

fail() {
    echo "cluster-evict: $*" >&2
    exit 1
}

apply=no
if [[ ${1:-} == --apply ]]; then
    apply=yes
    shift
fi
(($# >= 3)) || fail "usage: [--apply] HOST:PORT BYTES n|TARGET n|FRACTION f [MATCH pattern] [VOLATILE]"
seed=$1 amount=("$2" "$3") scope=("${@:4}")
[[ ${amount[*]} =~ ^[A-Za-z]+\ [0-9A-Za-z.]+$ ]] || fail "'${amount[*]}' is no amount"
read -ra cli <<<"${REDIS_CLI:-redis-cli}"

# ask NODE ARGUMENT...: the reply as one line of CSV, with binary strings quoted and escaped.
ask() {
    local reply
    reply=$("${cli[@]}" -h "${1%:*}" -p "${1##*:}" --csv "${@:2}") || fail "cannot reach $1"
    [[ -n $reply && $reply != ERROR* ]] || fail "$1 answered ${reply:-nothing}"
    printf '%s\n' "$reply"
}

# field NAME REPLY
field() { [[ $2 =~ \"$1\",\"?([0-9a-z]+) ]] && echo "${BASH_REMATCH[1]}"; }

nodes=$("${cli[@]}" -h "${seed%:*}" -p "${seed##*:}" --raw CLUSTER NODES) || fail "cannot reach $seed"
primaries=()
while read -r _ address flags _ _ _ _ _ slots; do
    [[ $flags == *master* && -n $slots ]] || continue
    [[ $flags != *fail* ]] || fail "the primary ${address%@*} is failing"
    primaries+=("${address%@*}")
done <<<"$nodes"
((${#primaries[@]})) || fail "$seed knows of no primary: $nodes"

sketches=
for node in "${primaries[@]}"; do
    reply=$(ask "$node" APPROX.CUTOFF FRACTION 1 "${scope[@]}" SAMPLES 100000 WITHSKETCH)
    sketches+=" ${reply#*\"sketch\",}"
done

# On standard input, redis-cli reads the quoted strings back into bytes.
cutoff=$(ask "$seed" <<<"APPROX.CUTOFF ${amount[*]} SKETCHES ${#primaries[@]}$sketches")
idle_ms=$(field idle_ms "$cutoff")
echo "cutoff: idle_ms=$idle_ms keys=$(field keys "$cutoff") bytes=$(field bytes "$cutoff")" \
    "total_bytes=$(field total_bytes "$cutoff")"
if [[ $apply == no ]]; then
    echo "Nothing was evicted; --apply does that."
    exit 0
fi
(($(field keys "$cutoff") > 0)) || exit 0

for node in "${primaries[@]}"; do
    reply=$(ask "$node" APPROX.EVICT IDLE "$idle_ms" "${scope[@]}")
    echo "$node: keys=$(field keys "$reply") bytes=$(field bytes "$reply")"
done
