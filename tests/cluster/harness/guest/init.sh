# shellcheck shell=sh
# Process 1 of the node. The addresses are those of node.py.
set -eu
export PATH=/node:/opt/node/usr/bin:/usr/sbin:/usr/bin

mount --make-rshared /
mount -t tmpfs cgroup /sys/fs/cgroup
for controller in blkio cpu,cpuacct cpuset devices freezer hugetlb memory pids; do
    mkdir "/sys/fs/cgroup/$controller"
    mount -t cgroup -o "$controller" cgroup "/sys/fs/cgroup/$controller"
done
ln -s cpu,cpuacct /sys/fs/cgroup/cpu
ln -s cpu,cpuacct /sys/fs/cgroup/cpuacct

modprobe -a virtio_net overlay bridge veth
hostname node
ip link set lo up
ip address add 10.213.0.2/24 dev eth0
ip link set eth0 up
ip route add 10.213.2.1 via 10.213.0.1

containerd --config containerd.toml &
python3 -I volumes.py &
# Each of the long intervals saves emulated CPU.
kubelet --kubeconfig=kubeconfig --node-ip=10.213.0.2 \
    --container-runtime=remote --container-runtime-endpoint=unix:///run/containerd/containerd.sock \
    --make-iptables-util-chains=false --resolv-conf= --serialize-image-pulls=false \
    --eviction-hard='memory.available<50Mi' --runtime-request-timeout=10m \
    --housekeeping-interval=60s --global-housekeeping-interval=5m --node-status-update-frequency=30s &
wait $!
