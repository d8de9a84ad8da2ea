#!/bin/bash
# Stands in for the commands of the batch system that the file `system` names, by the name that it
# is called by. A job is a process, and its number the process id. While the file `hold` exists, new
# jobs wait in the queue, in the state or for the reason that it holds. Commands see only the jobs
# of the Slurm cluster or the PBS server that they name. While `outage` exists, none are listed.
state=$(dirname "$0")
command=$(basename "$0")
system=$(cat "$state/system")

is_live() { grep -qx -- "$1" "$state/submitted" && [[ $(ps -o stat= -p "$1") == [^Z]* ]]; }
cluster_in() { grep -oP -- '(--clusters=|^#PBS -q \w*@)\K\S+' <<<"$*"; }
is_hidden() { [[ $system == slurm && $(cluster_in "$@") != "$cluster" ]]; }
is_on_server() { [[ $system != pbs || $1 == *.${cluster:-usual} || $cluster$1 =~ ^[0-9]+$ ]]; }
fail() {
    echo "$command: $1" >&2
    exit "${2:-1}"
}

cluster=$(cat "$state/cluster" 2>/dev/null)
reason=$(cat "$state/hold" 2>/dev/null)
case $command in
sbatch | qsub | bsub)
    [[ -e $state/refuse ]] && fail "no such queue"
    script=$(cat "$@")
    cluster=$(cluster_in "$script" | tee "$state/cluster")
    logs=$(grep -om 1 'mcstudy-jobs/[^/]*' <<<"$script")
    (
        exec &>"$logs/mcstudy.o$BASHPID" </dev/null
        while [[ -e $state/hold ]]; do sleep 0.1; done
        exec bash -c "$script"
    ) &
    echo $! >>"$state/submitted"
    case $system in
    slurm) echo "Submitted batch job $!${cluster:+ on cluster $cluster}" ;;
    pbs) echo "$!.${cluster:-usual}" ;;
    sge) echo "Your job $! (\"mcstudy\") has been submitted" ;;
    lsf) echo "Job <$!> is submitted to default queue <normal>." ;;
    esac
    ;;
squeue | qstat | bjobs)
    echo >>"$state/listed"
    [[ -e $state/outage ]] && fail "cannot connect to the server"
    is_hidden "$@" && exit
    if [[ $system == pbs ]]; then
        status=0
        for job in "${@:2}"; do
            if is_on_server "$job" && is_live "${job%%.*}"; then
                printf 'Job Id: %s\n    job_state = %.1s\n' "$job" "${reason:-R}"
                [[ $reason == ?\ * ]] && echo "    comment = ${reason:2}"
            else
                echo "qstat: Unknown Job Id $job" >&2
                status=153
            fi
        done
        exit $status
    fi
    [[ $1 == -j ]] && echo "error reason    1:   can't open output file" && exit
    echo "JOBID USER STATE"
    while read -r job; do
        is_live "$job" || continue
        case $system in
        slurm) echo "$job|$([[ $reason ]] && echo PENDING || echo RUNNING)|short|1|a|q|${reason:-None}" ;;
        sge) echo "  $job 0.50000 mcstudy user ${reason:-r} 01/02/2026 03:04:05 1" ;;
        lsf) echo "$job user ${reason:-RUN} normal login node mcstudy Jan 2 03:04" ;;
        esac
    done <"$state/submitted"
    ;;
scancel | qdel | bkill)
    is_hidden "$@" && exit
    for job; do
        if ! is_on_server "$job"; then
            echo "$job" >>"$state/cancelled-elsewhere"
        elif is_live "${job%%.*}"; then
            kill "${job%%.*}"
        fi
    done
    ;;
*) fail "cannot connect to the server" ;;
esac
