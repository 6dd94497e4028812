#!/usr/bin/env bash
# A SLURM of two nodes on loopback, for tests and for trying profiles. Needs root, and Debian's
# slurmctld, slurmd, slurm-client and munge. All that it writes stays in DIR.
#
#   cluster/local-slurm.sh start DIR && export SLURM_CONF=DIR/slurm.conf
#   cluster/local-slurm.sh stop DIR
set -euo pipefail
[ $# -eq 2 ] || { echo "usage: $0 start|stop DIR" >&2; exit 2; }
mkdir -p "$2"
dir=$(cd "$2" && pwd)
export SLURM_CONF=$dir/slurm.conf PATH=$PATH:/usr/sbin

free_port() {
  python3 -c 'import socket; s = socket.socket(); s.bind(("127.0.0.1", 0)); print(s.getsockname()[1])'
}

start() {
  host=$(hostname -s)
  chmod 755 "$dir"
  mkdir -p "$dir/state" "$dir/spool"
  (umask 077 && head -c 1024 /dev/urandom >"$dir/munge.key")
  munged --force --key-file="$dir/munge.key" --socket="$dir/munge.socket" \
    --pid-file="$dir/munged.pid" --log-file="$dir/munged.log" --seed-file="$dir/munged.seed"
  cat >"$SLURM_CONF" <<CONF
ClusterName=capacc
SlurmctldHost=$host(127.0.0.1)
SlurmctldPort=$(free_port)
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
AuthInfo=socket=$dir/munge.socket
SlurmUser=root
StateSaveLocation=$dir/state
SlurmdSpoolDir=$dir/spool/%n
SlurmctldPidFile=$dir/slurmctld.pid
SlurmdPidFile=$dir/slurmd-%n.pid
SlurmctldLogFile=$dir/slurmctld.log
SlurmdLogFile=$dir/slurmd-%n.log
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=batch_sched_delay=0
SlurmdParameters=config_overrides
ReturnToService=2
KillWait=5
NodeName=node1 NodeHostname=$host NodeAddr=127.0.0.1 Port=$(free_port) CPUs=2 RealMemory=16000
NodeName=node2 NodeHostname=$host NodeAddr=127.0.0.1 Port=$(free_port) CPUs=2 RealMemory=16000
PartitionName=local Nodes=ALL Default=YES MaxTime=04:00:00 State=UP
PartitionName=hidden Nodes=ALL Hidden=YES MaxTime=UNLIMITED State=UP
CONF
  slurmctld
  slurmd -N node1
  slurmd -N node2
  for _ in $(seq 100); do
    [ "$(sinfo --partition=local --noheader --format=%T 2>/dev/null)" = idle ] && return
    sleep 0.2
  done
  tail "$dir"/*.log >&2
  exit 1
}

stop() {
  if [ -f "$dir/slurmctld.pid" ]; then
    scancel --partition=local || true
    scancel --partition=hidden || true
    for _ in $(seq 50); do
      [ -n "$(squeue --all --noheader)" ] || break
      sleep 0.2
    done
  fi
  for daemon in slurmd-node1 slurmd-node2 slurmctld munged; do
    [ -f "$dir/$daemon.pid" ] || continue
    pid=$(cat "$dir/$daemon.pid")
    if [ "$(cat "/proc/$pid/comm" 2>/dev/null)" = "${daemon%-*}" ]; then kill "$pid"; fi
  done
}

case $1 in
  start | stop) "$1" ;;
  *) echo "usage: $0 start|stop DIR" >&2; exit 2 ;;
esac
