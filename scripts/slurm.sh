#!/usr/bin/env bash
# The 3 x 4 sweep on a one-node Slurm of its own: one job is cancelled, and then resumed.
# Everything listens on loopback, lives in a temporary folder, and is stopped at the end.
set -euo pipefail

fail() { echo "make slurm: $*" >&2; exit 1; }
PATH="$PATH:/usr/sbin"
[ "$(id -u)" = 0 ] || fail "slurmd must run as root."
for tool in munged slurmctld slurmd sbatch; do
    command -v $tool >/dev/null ||
        fail "$tool is missing: apt-get install slurmctld slurmd slurm-client munge"
done

work=$(mktemp -d)
chmod 755 "$work"
cd "$work"
export SLURM_CONF="$work/slurm.conf"
groups=()

start() {  # LOG COMMAND...: in a process group of its own, so that its children stop with it
    setsid "${@:2}" >"$1" 2>&1 &
    groups+=($!)
}

stop() {
    local status=$?
    timeout 10 scancel --user root 2>/dev/null || true
    for group in "${groups[@]}"; do kill -- "-$group" 2>/dev/null || true; done
    wait
    if [ $status = 0 ]; then rm -rf "$work"; else echo "The logs are in $work" >&2; fi
}
trap stop EXIT
trap 'exit 1' INT TERM

await() {  # WHAT LOG COMMAND...: repeat the command for two minutes, or show the log
    local deadline=$((SECONDS + 120))
    until "${@:3}" >/dev/null 2>&1; do
        [ $SECONDS -lt $deadline ] || fail "$1. $2 ends with:"$'\n'"$(tail "$2")"
        sleep 0.2
    done
}

free_port() {
    python -c 'import socket; s = socket.create_server(("127.0.0.1", 0)); print(s.getsockname()[1])'
}

runs() {  # STATUS: how many of the study's runs have it
    python - "$1" <<'PYTHON'
import sys
import mlflow
wanted = f"status = '{sys.argv[1]}'"
print(len(mlflow.search_runs(experiment_names=["slurm"], filter_string=wanted)))
PYTHON
}

# Slurm's daemons bind to the address of the host's name, so they get a namespace in which that
# name is "localhost".
on_loopback=(unshare --uts sh -c 'hostname localhost && exec "$@"' sh)
"${on_loopback[@]}" true || fail "a host-name namespace is not allowed here (unshare --uts)."

cat >slurm.conf <<CONF
ClusterName=koopilot
SlurmctldHost=localhost(127.0.0.1)
SlurmctldPort=$(free_port)
SlurmdPort=$(free_port)
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
AuthInfo=socket=$work/munge.socket
SlurmUser=root
StateSaveLocation=$work/state
SlurmdSpoolDir=$work/spool
SlurmctldPidFile=$work/slurmctld.pid
SlurmdPidFile=$work/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
NodeName=localhost NodeAddr=127.0.0.1 CPUs=$(nproc) RealMemory=8192
PartitionName=local Nodes=localhost Default=YES State=UP
CONF
mkdir state spool
(umask 077 && head -c 128 /dev/urandom >munge.key)

port=$(free_port)
export MLFLOW_TRACKING_URI="http://127.0.0.1:$port"
start mlflow.log mlflow server --host 127.0.0.1 --port "$port" --workers 1
start munge.log munged --foreground --key-file munge.key --socket "$work/munge.socket" \
    --pid-file "$work/munge.pid" --seed-file "$work/munge.seed"
await "munged did not start" munge.log test -S munge.socket
start slurmctld.log "${on_loopback[@]}" slurmctld -D
start slurmd.log "${on_loopback[@]}" slurmd -D
await "The node did not come up" slurmd.log sh -c 'sinfo --noheader --states idle | grep idle'
await "MLflow did not start" mlflow.log \
    python -c "import urllib.request as web; web.urlopen('$MLFLOW_TRACKING_URI/health')"

# Without srun, whose own sockets would listen on every address.
sweep=(koopilot -m launcher=slurm +hydra.launcher.use_srun=false study=slurm resume=true
    system=duffing,pendulum,rtac task=predict,lqr,servo,mpc)
start sweep.log "${sweep[@]}"
await "No job was queued" sweep.log sh -c 'squeue --noheader --array | grep _11'
scancel "$(squeue --noheader --format %F | head -1)_11"
# Without Slurm's accounting, submitit never learns of the cancellation and would wait for ever.
while [ -n "$(squeue --noheader)" ]; do sleep 1; done
kill -- "-${groups[-1]}" 2>/dev/null || true
[ "$(runs FINISHED)" = 11 ] || fail "11 of 12 jobs should have finished:"$'\n'"$(tail sweep.log)"

"${sweep[@]}" 2>&1 | grep -v -e sacct -e "accounting storage"
[ "$(runs FINISHED)" = 12 ] || fail "Resuming should have run the cancelled job, and no other."
echo "Slurm ran 11 jobs, and the cancelled one when resumed."
