#!/bin/bash
# One recomputation in one allocation, on its own cores. From the checkout:
#   sbatch jobs/recompute.sbatch ROOT CATALOG... [-c FILE.toml] [--keep N] [--assign]
#SBATCH --job-name=platofp-recompute
#SBATCH --cpus-per-task=8
#SBATCH --mem=8G
#SBATCH --time=01:00:00
#SBATCH --output=recompute-%j.log
#SBATCH --signal=B:TERM@60
set -euo pipefail

# With exec, Slurm's signal reaches the job itself, and the job's exit code is the one that Slurm records.
exec "${PLATOFP_PYTHON:-.venv/bin/python}" jobs/recompute.py --set "cluster.workers=${SLURM_CPUS_PER_TASK:-1}" "$@"
