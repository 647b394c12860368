#!/usr/bin/env bash
# Plays a capture as a Slurm job array, a part a task, and merges the parts once all have ended.
#
#     sbatch --array=1-16 examples/play-parts.sbatch CAPTURE OUT [OPTIONS OF play]
#
# It writes OUT and OUT.json, and keeps the parts in OUT.parts. The nodes need tapeflow on the PATH, and those files.
# After a failure or a time-out, submit it again: finished parts stay, and the others go on from their checkpoints.
#SBATCH --job-name=tapeflow
#SBATCH --cpus-per-task=2
#SBATCH --requeue
set -euo pipefail
capture=$1 out=$2
shift 2
index=${SLURM_ARRAY_TASK_ID:?submit it with --array=1-N} count=$SLURM_ARRAY_TASK_MAX
mkdir -p "$out.parts"

if [ "$index" = 1 ]; then
  # A job that another submits inherits none of these.
  sbatch --job-name=tapeflow-merge --dependency="afterany:$SLURM_ARRAY_JOB_ID" \
    ${SLURM_JOB_ACCOUNT:+"--account=$SLURM_JOB_ACCOUNT"} \
    ${SLURM_JOB_PARTITION:+"--partition=$SLURM_JOB_PARTITION"} \
    ${SLURM_JOB_QOS:+"--qos=$SLURM_JOB_QOS"} \
    --wrap="tapeflow merge $(printf %q "$out.parts")/*.json -o $(printf %q "$out") --report $(printf %q "$out.json")"
fi

part=$out.parts/$index
if [ ! -e "$part.bin" ]; then
  # Status 3 means losses, which the merged report lists.
  tapeflow play "$capture" --part "$index/$count" --resume --threads "${SLURM_CPUS_PER_TASK:-1}" \
    -o "$part.bin" --report "$part.json" "$@" || [ $? = 3 ]
fi
