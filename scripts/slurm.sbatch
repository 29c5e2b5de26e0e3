#!/usr/bin/env bash
# Train until done, over as many time limits as it takes:
#   sbatch scripts/slurm.sbatch runs/10x10 --config conf/vmc_10x10.yaml
# With IMAGE=antn.sif in the environment, the run uses Apptainer.
#
#SBATCH --job-name=antn
#SBATCH --nodes=1
#SBATCH --ntasks-per-node=4
#SBATCH --gpus-per-node=4
#SBATCH --cpus-per-task=4
#SBATCH --time=24:00:00
#SBATCH --signal=B:USR1@300
#SBATCH --requeue
#SBATCH --open-mode=append
set -u

folder=${1:?give the run folder, then the arguments of fit}
shift
command=(python -m antn_lightning)
if [[ -n ${IMAGE:-} ]]; then
    command=(apptainer exec --nv --env "ANTN_CACHE_DIR=$PWD/runs/.cache" "$IMAGE" "${command[@]}")
fi

srun --kill-on-bad-exit "${command[@]}" fit "$@" "--trainer.default_root_dir=$folder" &
step=$!
out_of_time=false
trap 'out_of_time=true; kill -USR1 "$step"' USR1
wait "$step"
status=$?

if $out_of_time; then
    wait "$step" # the signal ended the first wait, and the run is still saving
    if [[ -e $folder/result.json ]]; then
        exit 0
    fi
    exec scontrol requeue "$SLURM_JOB_ID"
fi
exit "$status"
