#!/bin/bash
# Stands in for the commands of a batch system, by the name that it is called by. A job is a
# process, and its id the process id. While the file `hold` exists, new jobs wait in the queue,
# for the reason that it holds. Slurm's commands see only the jobs of the cluster that they name.
state=$(dirname "$0")
command=$(basename "$0")

is_live() { [[ $(ps -o stat= -p "$1") == [^Z]* ]]; }
cluster_in() { grep -oP -- '--clusters=\K\S+' <<<"$*"; }
is_hidden() { [[ $command == s* && $(cluster_in "$@") != "$(cat "$state/cluster")" ]]; }

touch "$state/cluster"
case $command in
sbatch | qsub | bsub)
    if [[ -e $state/refuse ]]; then
        echo "$command: error: no such queue" >&2
        exit 1
    fi
    script=$(cat "$@")
    cluster=$(cluster_in "$script" | tee "$state/cluster")
    logs=$(grep -om 1 'mcstudy-jobs/[^/]*' <<<"$script")
    (
        exec &>"$logs/mcstudy.o$BASHPID" </dev/null
        while [[ -e $state/hold ]]; do sleep 0.1; done
        exec bash -c "$script"
    ) &
    echo $! >>"$state/submitted"
    case $command in
    sbatch) echo "Submitted batch job $!${cluster:+ on cluster $cluster}" ;;
    qsub) echo "$!.server" ;;
    bsub) echo "Job <$!> is submitted to default queue <normal>." ;;
    esac
    ;;
squeue | qstat | bjobs)
    (($#)) && echo >>"$state/listed"
    is_hidden "$@" && exit
    reason=$(cat "$state/hold" 2>/dev/null)
    echo "JOBID USER STATE"
    while read -r job; do
        is_live "$job" || continue
        if [[ $reason ]]; then echo "$job|PENDING|short|$reason"; else echo "  $job user R"; fi
    done <"$state/submitted"
    ;;
scancel | qdel | bkill)
    is_hidden "$@" && exit
    for job; do
        if grep -qx -- "$job" "$state/submitted" && is_live "$job"; then kill "$job"; fi
    done
    ;;
esac
