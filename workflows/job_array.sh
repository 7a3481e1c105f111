#!/usr/bin/env bash
# One job for each participant; task N takes the Nth sub-* folder. Flags of sbatch override those below.
#   sbatch --array=1-100 workflows/job_array.sh BIDS_DIR OUTPUT_DIR [flags of nipype-conn]
#SBATCH --job-name=nipype-conn
#SBATCH --cpus-per-task=2
#SBATCH --mem=6G
#SBATCH --time=60
set -euo pipefail
shopt -s nullglob
export LC_COLLATE=C

if (($# < 2)) || [[ -z ${SLURM_ARRAY_TASK_ID:-} ]]; then
    echo "usage: sbatch --array=1-N job_array.sh BIDS_DIR OUTPUT_DIR [flags]" >&2
    exit 2
fi
folders=("$1"/sub-*/)
if ((SLURM_ARRAY_TASK_ID < 1 || SLURM_ARRAY_TASK_ID > ${#folders[@]})); then
    echo "$1 has ${#folders[@]} sub-* folders; use --array=1-${#folders[@]}" >&2
    exit 2
fi
exec nipype-conn "$1" "$2" participant --nprocs "${SLURM_CPUS_PER_TASK:-1}" \
    --participant-label "$(basename "${folders[SLURM_ARRAY_TASK_ID - 1]}")" "${@:3}"
