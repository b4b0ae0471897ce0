#!/bin/bash
# Runs inside the radio VM, with the binaries and the cell script in /share. Node N is the network
# namespace nN, with radio N and the address 10.77.0.(N+1).
set -eEu
trap 'fail "line $LINENO, called from ${BASH_LINENO[*]}"' ERR
cp /share/{aodvd,aodvctl,aodv-attacker,cell} /tmp
PATH=/tmp:$PATH
cd /tmp
declare -a daemons
flow=

fail() {
    echo "FAILED: $*"
    tail -n 30 log.* answer flow
    exit 1
}

passed() {
    echo "passed at $(cut -d' ' -f1 /proc/uptime) s: $*"
}

on() {
    nsenter --net="/run/netns/n$1" "${@:2}"
}

ctl() {
    aodvctl --socket "/run/control.$1" "${@:2}" 2>&1
}

# shows NODE 'COMMAND' PATTERN
shows() {
    # shellcheck disable=SC2086 # the command has several words
    ctl "$1" $2 >answer || true
    [[ $(<answer) =~ $3 ]]
}

eventually() {
    local deadline=$((SECONDS + 90))
    until "$@"; do
        ((SECONDS < deadline)) || fail "waited in vain for: $*"
        sleep 1
    done
}

# links A-B...: radios hear each other if their masks share a bit, so each link gets one.
links() {
    local masks=(0 0 0 0 0) link bit node
    for link in "$@"; do
        bit=$((1 << (${link%-*} * 5 + ${link#*-})))
        ((masks[${link%-*}] |= bit, masks[${link#*-}] |= bit))
    done
    for node in 0 1 2 3 4; do
        echo "${masks[node]}" >"/sys/kernel/debug/ieee80211/phy$node/hwsim/group"
    done
}

cell() {
    INTERFACE=wlan0 ADDRESS=10.77.0.$(($1 + 1))/24 MODE=$3 SSID=aodv FREQUENCY=2412 \
        BSSID=02:41:4f:44:56:01 on "$1" cell "$2"
}

# The timers are slow, for five daemons on one emulated processor.
configure() {
    printf '%s\n' "interfaces = ['wlan0']" "control_socket = '/run/control.$1'" \
        "state_dir = '/run/state.$1'" "${2:-}" \
        '[aodv]' 'link_check_interval = "1s"' 'link_check_timeout = "1s"' \
        'node_traversal_time = "100ms"' >"config.$1"
}

# start NODE [PROGRAM ARGUMENT...]
start() {
    local node=$1
    shift
    nsenter --net="/run/netns/n$node" "${@:-aodvd}" --config "config.$node" 2>>"log.$node" &
    daemons[node]=$!
}

stop() {
    kill "${daemons[$1]}"
    wait "${daemons[$1]}"
}

is_up() {
    shows "$1" status 'wlan0 is up'
}

has_monitor() {
    [[ $(on "$1" iw dev) == *aodvmon* ]]
}

lacks_monitor() {
    ! has_monitor "$1"
}

start_flow() {
    nsenter --net=/run/netns/n0 ping -n -i 0.2 -c 3000 10.77.0.4 >flow 2>&1 &
    flow=$!
}

stop_flow() {
    kill "$flow" || true
    wait "$flow" || true
}

# flows_via ADDRESS: echo requests to node 3 are being answered without a gap, over that neighbor.
flows_via() {
    local line number=0 run=0
    while read -r line; do
        [[ $line =~ bytes\ from.*icmp_seq=([0-9]+) ]] || continue
        run=$((BASH_REMATCH[1] == number + 1 ? run + 1 : 1))
        number=${BASH_REMATCH[1]}
    done < <(timeout 2 tail -n 0 -f flow || true)
    ((run >= 6)) && [[ $(on 0 ip route show 10.77.0.4) == *"via $1 "* ]]
}

# convicted_only [ADDRESS]: no honest node's log names anyone else as blacklisted.
convicted_only() {
    ! grep -h 'blacklisted 10' log.[0-3] | grep -v "blacklisted ${1:-nobody}:"
}

# voice_frames FROM TO: how many one radio has sent to another with the traffic identifier 7.
voice_frames() {
    local first second third station=
    while read -r first second third _; do
        [[ $first == Station ]] && station=$second
        # Of a station's two tables, the one of frames comes first.
        if [[ $station == "02:00:00:00:0$2:00" && $first == 7 ]]; then
            echo "$third"
            return
        fi
    done < <(on "$1" iw dev wlan0 station dump -v)
    echo 0
}

# sent_more_voice FROM TO COUNT
sent_more_voice() {
    (($(voice_frames "$1" "$2") > $3))
}

for node in 0 1 2 3 4; do
    ip netns add "n$node"
    iw phy "phy$node" set netns name "n$node"
    on "$node" ip link set "wlan$node" name wlan0
    configure "$node"
done
links 0-1 1-2 2-3

on 0 ip address add 192.168.1.20/24 dev wlan0
[[ $(on 0 aodvctl doctor --interface wlan0 2>&1 || true) == *"managed mode"* ]]
start 0
eventually shows 0 status 'managed mode'
[[ -z $(on 0 ip route show proto 165) ]]
passed "an interface in managed mode is left alone"

for node in 0 1 2 3 4; do
    cell "$node" join ibss
done
for node in 1 2 3 4; do
    start "$node"
done
for node in 1 2 3 4; do
    eventually is_up "$node"
done
start_flow
eventually flows_via 10.77.0.2
shows 0 '--json routes' '"destination":"10.77.0.4"[^}]*"hops":3'
passed "IBSS routes over three hops"

eventually shows 0 '--json status' '"overhearing":true'
eventually shows 0 '--json neighbors' '"overheard":[1-9]'
shows 0 '--json neighbors' '"signal_dbm":-[0-9]+'
ctl 0 neighbors
ctl 0 doctor
shows 0 doctor 'in "aodv" on 2412 MHz, with 1 station'
passed "forwards are overheard, the signal is shown, and the doctor is content"

links 0-1 1-2 2-3 0-4 3-4
eventually shows 0 'discover 10.77.0.5' '1 hop away'
voice=$(voice_frames 1 2)
links 0-1 2-3 0-4 3-4
# Node 1 has nothing but data and ARP for the neighbor that has gone.
eventually sent_more_voice 1 2 "$voice"
passed "link probes take the voice queue"
eventually flows_via 10.77.0.5
convicted_only
passed "a broken link is repaired and convicts nobody"

# Node 4 is the only path, forges replies, and drops half of the data.
stop 4
lacks_monitor 4
printf '%s\n' '[forgery]' '[data]' 'fate = "drop"' 'chance = 0.5' >attack
start 4 aodv-attacker --attack attack
eventually shows 0 blacklist 10.77.0.5
ctl 0 why 10.77.0.5
links 0-1 1-2 2-3 0-4 3-4
eventually flows_via 10.77.0.2
convicted_only 10.77.0.5
passed "a gray hole is blacklisted"

stop_flow
stop 4
stop 0
rm -r /run/state.0
# Or node 0 would hear of the last attack, and keep away from this one.
for node in 1 2 3; do
    ctl "$node" blacklist remove 10.77.0.5 >/dev/null || true
done
links 0-1 1-2 2-3 0-4
printf '%s\n' '[forgery]' 'boost = 30' '[data]' 'fate = "drop"' >attack
start 4 aodv-attacker --attack attack
start 0
eventually is_up 4
eventually is_up 0
start_flow
eventually shows 0 blacklist 10.77.0.5
eventually flows_via 10.77.0.2
convicted_only 10.77.0.5
passed "a black hole is blacklisted"

has_monitor 4
kill -9 "${daemons[4]}"
eventually lacks_monitor 4
configure 1 "monitors = { wlan0 = 'ear0' }"
ctl 1 reload
lacks_monitor 1
[[ $(grep -c 'wlan0 is blind.*ear0 does not exist' log.1) == 1 ]]
on 1 iw dev wlan0 interface add ear0 type monitor
on 1 ip link set ear0 up
eventually shows 1 doctor 'ok +overhearing'
configure 2 "monitors = { wlan0 = 'off' }"
ctl 2 reload
lacks_monitor 2
eventually flows_via 10.77.0.2
passed "the monitor goes with its daemon, and a named one or none will do"

stop_flow
for node in 0 1 2 3; do
    cell "$node" leave ibss
    cell "$node" join mesh
done
start_flow
eventually flows_via 10.77.0.2
shows 0 doctor 'ok +mode +wlan0 is an 802.11s mesh point'
convicted_only 10.77.0.5
passed "802.11s routes over three hops"

configure 0 "log_level = 'debug'"
ctl 0 reload
is_congested() {
    grep -q "the radio's queue is congested" log.0
}
sleep 2
is_congested && fail "a light flow counts as congestion"
# By number, since iw looks names up in a /sys that shows another namespace.
wiphy=$(on 0 iw dev wlan0 info | sed -n 's/.*wiphy //p')
on 0 iw "phy#$wiphy" set txq memory_limit 1
eventually is_congested
passed "drops in mac80211's queue are noticed"
