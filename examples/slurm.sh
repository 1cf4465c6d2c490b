#!/bin/bash
# Trains on one node, and goes on after preemption or the time limit: sbatch examples/slurm.sh CONFIG FOLDER
#SBATCH --gpus=1
#SBATCH --cpus-per-task=16
# `lmrl train CONFIG --dry-run` prints the host memory that a run needs. This is enough for a whole 7B model.
#SBATCH --mem=160G
#SBATCH --time=24:00:00
#SBATCH --requeue
#SBATCH --open-mode=append
# The warning of the time limit must come early enough for one iteration and one checkpoint.
#SBATCH --signal=B:USR1@1200

lmrl train "$1" --out "$2" --resume &
run=$!
# Both signals make the run save and stop. TERM comes from scancel, or from a preemption, after which SLURM itself
# queues the job again.
trap 'signal=USR1; kill -TERM $run' USR1
trap 'signal=TERM; kill -TERM $run' TERM
wait $run
status=$?
if [ -n "$signal" ]; then
    wait $run # The signal ended the first wait. The run is now saving.
    status=$?
fi
if [ "$signal" = USR1 ] && [ $status -eq 143 ]; then
    scontrol requeue "$SLURM_JOB_ID"
fi
exit $status
