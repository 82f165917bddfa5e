#!/bin/bash
# sbatch experiments/train.sbatch case=plate mesh.resolution=40 blocks.size=4000
#SBATCH --job-name=greenop
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=4
#SBATCH --gpus-per-node=4
#SBATCH --cpus-per-task=4
#SBATCH --time=04:00:00
#SBATCH --signal=B:USR1@90
#SBATCH --requeue
#SBATCH --open-mode=append

# The warning of the time limit comes to this script, which passes it on. srun's status could not tell of it: once
# one rank has saved and exited, srun ends the others, and reports the highest status of all.
trap 'warned=1; woken=1; kill -USR1 $!' USR1

# The job's number stays the same when it is queued again, so it finds its own checkpoint.
srun --kill-on-bad-exit greenop train trainer=ddp \
    trainer.num_nodes="$SLURM_JOB_NUM_NODES" trainer.devices="$SLURM_NTASKS_PER_NODE" \
    resume=true out="runs/$SLURM_JOB_ID" "$@" &
warned= woken=1
while [[ $woken ]]; do  # a signal cuts the wait short
    woken=
    wait $!
    status=$?
done

# 128 + SIGUSR1: the ranks were sent the signal directly.
if [[ ($warned && $status -ne 0) || $status -eq $((128 + $(kill -l USR1))) ]]; then
    scontrol requeue "$SLURM_JOB_ID"
fi
exit $status
