#!/bin/busybox sh
# The guest's first process. It runs /exchange/job in the host's files, with every write kept in memory.
/bin/busybox --install -s /bin
set -e
mount -t proc proc /proc
mount -t sysfs sys /sys
mount -t devtmpfs dev /dev
for module in $(cat /boot-modules); do insmod "/modules/$module"; done

share() { mount -t 9p -o "trans=virtio,version=9p2000.L,msize=512000,$2" "$1" "/$1"; }
share host ro,cache=loose
share exchange rw
mount -t tmpfs -o mode=755 changes /changes
mkdir /changes/upper /changes/work
mount -t overlay -o lowerdir=/host,upperdir=/changes/upper,workdir=/changes/work root /root
mount -t tmpfs run /root/run
mkdir /root/run/exchange /dev/shm
for folder in proc sys dev; do mount -o bind /$folder /root/$folder; done
mount -o bind /exchange /root/run/exchange
ln -s /proc/self/fd /dev/fd
ln -s fd/0 /dev/stdin
ln -s fd/1 /dev/stdout
ln -s fd/2 /dev/stderr

# From here on the kernel loads what it needs, such as bonding, by itself.
echo /bin/modprobe >/proc/sys/kernel/modprobe
nameif -c /mactab
ip link set lo up

# `ip netns exec` needs a root that is a mount point, which a plain chroot does not give.
stty -F /dev/ttyS1 raw
cd /root
unshare -m sh -c 'mount -o move . / && exec chroot . /bin/sh /run/exchange/job' </dev/null 2>&1 | cat >/dev/ttyS1
poweroff -f
