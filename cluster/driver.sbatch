#!/usr/bin/env bash
# The driver as a Slurm job of its own, for sites that allow no long process on a login node.
# With mcstudy on your PATH, pass it the arguments of `mcstudy run`:
#   sbatch cluster/driver.sbatch study.toml --out study.zarr --cluster cluster/slurm.toml
# It submits the workers' jobs from its node. If it reaches its time limit, submit it again: the
# run carries on where it stopped.

#SBATCH --job-name=mcstudy-driver
#SBATCH --output=mcstudy-driver-%j.log
#SBATCH --cpus-per-task=2
#SBATCH --mem=4G
#SBATCH --time=24:00:00

exec mcstudy run "$@"
