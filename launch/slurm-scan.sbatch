#!/bin/bash
# A scan as a Slurm array. Every task takes cases from OUTPUT_FOLDER until none is left, so the
# array may have any size. A task that reaches its time limit requeues itself.
#
#     sbatch --array=0-9 launch/slurm-scan.sbatch DECK OUTPUT_FOLDER --study threshold --seeds 500
#
# The flags are those of `sympim-mpi scan`. In their place, KEY VALUE... varies one key, and
# gives each case all the ranks of a task.
#
# ---- Site settings. Edit them here; or give options to sbatch, and set the variables for it. ----
#SBATCH --job-name=sympim-scan
#SBATCH --nodes=1
#SBATCH --ntasks=4
#SBATCH --time=04:00:00
##SBATCH --account=my-project
##SBATCH --partition=my-partition
# The ranks get USR1 this many seconds before the limit. Leave time for a checkpoint and history.h5.
#SBATCH --signal=USR1@300
#SBATCH --requeue
#SBATCH --open-mode=append
MODULES=${MODULES:-}                     # those that launch/site-environment loaded
VENV=${VENV:-$SLURM_SUBMIT_DIR/.venv-site}
MPI_PLUGIN=${MPI_PLUGIN:-pmix}           # one of `srun --mpi=list`: pmix for Open MPI, pmi2 for MPICH
# ---- End of site settings. ----

if (($# < 3)); then
    echo "usage: sbatch --array=0-N slurm-scan.sbatch DECK OUTPUT_FOLDER FLAGS_OF_SCAN..." >&2
    exit 2
fi
deck=$1 output=$2 flags=("${@:3}")
if [[ $3 != -* ]]; then
    flags=(--vary "$3=$(IFS=, && echo "${*:4}")" --ranks-per-case "${SLURM_NTASKS:-1}")
fi
if [[ -n $MODULES ]]; then
    module load $MODULES || exit
fi
export OMP_NUM_THREADS=1

# The first rank to exit with 75 must not get the others killed.
srun --mpi="$MPI_PLUGIN" --kill-on-bad-exit=0 \
    "$VENV/bin/python" -m sympim_mpi scan "$deck" --output "$output" --resume "${flags[@]}"
status=$?

# 75: stopped, with cases left. A bare job id could stand for the whole array.
if ((status == 75)); then
    scontrol requeue "${SLURM_ARRAY_JOB_ID:-$SLURM_JOB_ID}${SLURM_ARRAY_TASK_ID:+_$SLURM_ARRAY_TASK_ID}"
fi
exit "$status"
