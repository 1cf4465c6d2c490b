#!/bin/bash
# Trains on one node, and goes on after preemption or the time limit: sbatch examples/slurm.sh CONFIG FOLDER
#SBATCH --gpus=1
#SBATCH --time=24:00:00
#SBATCH --requeue
#SBATCH --open-mode=append
# The warning must come early enough for one iteration and one checkpoint.
#SBATCH --signal=B:TERM@1200

lmrl train "$1" --out "$2" --resume &
run=$!
trap 'signalled=yes; kill -TERM $run' TERM
wait $run
status=$?
if [ -n "$signalled" ]; then
    wait $run # The signal ended the first wait. The run is now saving.
    status=$?
    [ $status -eq 143 ] && scontrol requeue "$SLURM_JOB_ID"
fi
exit $status
