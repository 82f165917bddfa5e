#!/bin/bash
# sbatch experiments/train.sbatch case=plate mesh.resolution=40 blocks.size=4000
#SBATCH --job-name=greenop
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=4
#SBATCH --gpus-per-node=4
#SBATCH --cpus-per-task=4
#SBATCH --time=04:00:00
#SBATCH --signal=USR1@90
#SBATCH --requeue
#SBATCH --open-mode=append

# The job's number stays the same when it is queued again, so it finds its own checkpoint.
srun --kill-on-bad-exit greenop train trainer=ddp \
    trainer.num_nodes="$SLURM_JOB_NUM_NODES" trainer.devices="$SLURM_NTASKS_PER_NODE" \
    resume=true out="runs/$SLURM_JOB_ID" "$@"
status=$?

# 128 + SIGUSR1: the time limit was near, and the job has saved.
if [[ $status -eq $((128 + $(kill -l USR1))) ]]; then
    scontrol requeue "$SLURM_JOB_ID"
fi
exit $status
