#!/usr/bin/env bash
# The machine of a test's Kubernetes: namespaces of its own, and the daemons that its standard input names, one to a line.
# When that input ends, so does this, and the kernel takes every process, mount and interface with it.
set -euo pipefail

if (($$ != 1)); then
  read -r _ # by now the test has put this process in its cgroups
  exec unshare --cgroup --ipc --mount --net --pid --uts --kill-child bash "$0" "$@"
fi
address=$1 services=$2

hierarchies=$(cut -d: -f2 /proc/self/cgroup)
mount -t proc none /proc
mount -n -t tmpfs none /run
umount --recursive /sys
mount -t sysfs none /sys
mount -t tmpfs none /sys/fs/cgroup
for hierarchy in $hierarchies; do
  mount --mkdir -t cgroup -o "$hierarchy" none "/sys/fs/cgroup/${hierarchy#name=}"
done
for directory in lib log; do
  mount --bind "$directory" "/var/$directory"
done

# The kubelet would set these for the real machine, so it is shown files that have the values it wants.
pretend() {
  echo "$2" >"/run/${1##*/}"
  mount --bind "/run/${1##*/}" "/proc/sys/$1"
}
pretend kernel/keys/root_maxbytes 25000000
pretend kernel/keys/root_maxkeys 1000000
pretend kernel/panic 10
pretend kernel/panic_on_oops 1
pretend vm/overcommit_memory 1
pretend vm/panic_on_oom 0
mount --make-rshared /

# No route leads out. The bridge has a fixed MAC address, or it would change with the pods.
hostname machine
ip -batch - <<END
link set lo up
link add pods address 02:52:49:4e:47:01 type bridge
link set pods up
address add $address/24 dev pods
route add $services dev pods
END
echo 1 | tee /proc/sys/net/ipv4/ip_forward >/proc/sys/net/bridge/bridge-nf-call-iptables

echo ready
while read -ra daemon; do
  "${daemon[@]}" </dev/null &>"log/${daemon[0]}" &
done
