#!/bin/bash
# Stands in for the commands of a batch system, by the name that it is called by. A job is a
# process, and its id the process id. While the file `hold` exists, new jobs wait in the queue.
state=$(dirname "$0")
command=$(basename "$0")

is_live() { [[ $(ps -o stat= -p "$1") == [^Z]* ]]; }

case $command in
sbatch | qsub | bsub)
    if [[ -e $state/refuse ]]; then
        echo "$command: error: no such queue" >&2
        exit 1
    fi
    script=$(cat "$@")
    logs=$(grep -om 1 'mcstudy-jobs/[^/]*' <<<"$script")
    (
        exec &>"$logs/mcstudy.o$BASHPID" </dev/null
        while [[ -e $state/hold ]]; do sleep 0.1; done
        exec bash -c "$script"
    ) &
    echo $! >>"$state/submitted"
    case $command in
    sbatch) echo "Submitted batch job $!" ;;
    qsub) echo "$!.server" ;;
    bsub) echo "Job <$!> is submitted to default queue <normal>." ;;
    esac
    ;;
squeue | qstat | bjobs)
    (($#)) && touch "$state/listed"
    echo "JOBID USER STATE"
    while read -r job; do
        if is_live "$job"; then echo "  $job user R"; fi
    done <"$state/submitted"
    ;;
scancel | qdel | bkill)
    for job; do
        if grep -qx "$job" "$state/submitted" && is_live "$job"; then kill "$job"; fi
    done
    ;;
esac
