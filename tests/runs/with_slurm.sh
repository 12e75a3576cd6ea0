#!/usr/bin/env bash
# with_slurm.sh COMMAND... runs the command beside a one-node Slurm of its own. It needs root.
# In new namespaces only loopback exists, and every daemon ends with this script.
set -euo pipefail
if [ "${1:-}" != --inside ]; then
  exec unshare --net --mount --pid --fork --kill-child --mount-proc bash "$0" --inside "$@"
fi
shift
state=$(mktemp -d)
trap 'rm -rf "$state"' EXIT
chmod 755 "$state"
mkdir "$state"/{etc,state,spool}
ip link set lo up
ip address add 127.0.0.2/8 dev lo # slurmctld's address lookup fails with 127.0.0.1 alone
host=$(hostname -s)

cat > "$state/etc/slurm.conf" <<CONF
ClusterName=test
SlurmctldHost=$host(127.0.0.1)
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser=root
AuthInfo=socket=$state/munge.socket
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_Core
StateSaveLocation=$state/state
SlurmdSpoolDir=$state/spool
SlurmctldPidFile=$state/slurmctld.pid
SlurmdPidFile=$state/slurmd.pid
SlurmctldLogFile=$state/slurmctld.log
SlurmdLogFile=$state/slurmd.log
SlurmdParameters=config_overrides
NodeName=$host NodeAddr=127.0.0.1 CPUs=4 RealMemory=16000
PartitionName=main Nodes=$host Default=YES State=UP
CONF
echo CgroupPlugin=cgroup/v1 > "$state/etc/cgroup.conf"
mount --bind "$state/etc" /etc/slurm # job steps drop SLURM_CONF

head -c 128 /dev/urandom > "$state/munge.key"
chmod 600 "$state/munge.key"
munged --force --key-file="$state/munge.key" --socket="$state/munge.socket" --pid-file="$state/munge.pid" \
  --log-file="$state/munge.log" --seed-file="$state/munge.seed"
slurmctld
slurmd
for _ in $(seq 60); do
  [ "$(sinfo --noheader --format %t)" = idle ] && break
  sleep 0.5
done
"$@"
