#!/bin/bash
# Runs inside the radio VM. It boots systemd on node 0, and there runs /share/take-radio and then
# /share/guide, the commands of docs/deployment.md. Node 1 is started by hand.
set -eu
mount -t cgroup2 none /sys/fs/cgroup
mkdir -p /var/lib/dpkg /tmp/node/share
cp /share/dpkg-status /var/lib/dpkg/status
cp -a /share/etc/. /etc/
cp /share/{guide,take-radio,manager.tar} /share/*.deb /tmp/node/share/

for node in 0 1; do
    ip netns add "n$node"
    iw phy "phy$node" set netns name "n$node"
    ip -netns "n$node" link set "wlan$node" name wlan0
done
mapfile -t settings < <(grep '^[A-Z]' /share/cell.env)
env "${settings[@]}" ADDRESS=10.77.0.2/24 ip netns exec n1 /share/cell join
ip netns exec n1 /share/aodvd --interface wlan0 &

# The container gets a /run of its own, so name the namespace by its process.
/share/boot-container /tmp/node "/proc/$!/root/run/netns/n0" &
container=$!
inside() {
    [[ -s /tmp/node/leader ]] && nsenter --all --target "$(</tmp/node/leader)" bash -c "$1"
}
until inside 'systemctl is-active basic.target' &>/dev/null; do
    kill -0 "$container"
    sleep 1
done
inside 'set -e; chmod 666 /dev/net/tun; mkdir -p /etc/apt/{apt.conf,preferences,sources.list}.d \
    /var/{lib/apt/lists,cache/apt/archives}/partial /var/log/apt; cd /share; bash -ex take-radio; bash -ex guide'
echo "the guide ran to its end"
