#!/usr/bin/env bash
# Test hosts on one Linux machine, as root. Each has its own network, name, processes and mounts,
# and no route to the outside. Needs iproute2, nftables and util-linux.
#
#   hosts.sh be NAME FILE              be a host, with FILE for /etc/hosts, until the input ends
#   hosts.sh on HOST COMMAND...        run there, in the present folder
#   hosts.sh plug HOST ADDRESS SWITCH  join a host to the network of another, its switch
#   hosts.sh deafen HOST ADDRESS       drop every packet that comes from an address
#   hosts.sh crash HOST SWITCH         pull the plug: no packet leaves, and its processes die
#
# HOST and SWITCH are the numbers that `be` prints. Nothing but a host's first process keeps its
# namespaces and its other processes alive, so all is gone once the holder of its input is.
set -euo pipefail
export PATH=$PATH:/usr/sbin
verb=$1 host=$2
shift 2

network() { nsenter --target "$1" --net "${@:2}"; }

case $verb in
be) exec unshare --net --uts --mount --pid --kill-child bash "$0" boot "$host" "$1" ;;
boot)
    read -r number _ </proc/self/stat # As the machine knows it, until /proc is the host's own.
    mount -t proc proc /proc
    mount --bind "$1" /etc/hosts
    [[ ! -e /etc/resolv.conf ]] || mount --bind /dev/null /etc/resolv.conf
    hostname "$host"
    ip link set lo up
    ip link add bridge0 up type bridge
    nft 'add table ip cuts; add chain ip cuts in { type filter hook input priority 0; }'
    echo "$number"
    read -r _ || true
    ;;
on) exec nsenter --target "$host" --net --uts --mount --pid --wd="$PWD" "$@" ;;
plug)
    network "$2" ip link add "to$host" up master bridge0 type veth peer name eth0 netns "$host"
    network "$host" ip address add "$1/24" dev eth0
    network "$host" ip link set eth0 up
    ;;
deafen) network "$host" nft add rule ip cuts in ip saddr "$1" drop ;;
crash)
    network "$1" ip link set "to$host" nomaster
    kill -KILL "$host"
    while [[ -e /proc/$host ]]; do sleep 0.05; done
    ;;
*) exit 2 ;;
esac
