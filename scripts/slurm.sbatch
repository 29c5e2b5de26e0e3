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

stop=
trap 'stop=USR1' USR1
trap 'stop=${stop:-TERM}' TERM

folder=${1:?give the run folder, then the arguments of fit}
shift
command=(python -m antn_lightning)
if [[ -n ${IMAGE:-} ]]; then
    # Without -P, Python would import a clone in this folder, and not the image's package.
    command=(apptainer exec --nv "$IMAGE" python -P -m antn_lightning)
    for name in ANTN_CACHE_DIR NUMBA_CACHE_DIR PYTORCH_KERNEL_CACHE_PATH; do
        export "APPTAINERENV_$name=$PWD/runs/.cache"
    done
fi
# While the other ranks wait for DMRG, the first uses their cores.
export SLURM_CPU_BIND=${SLURM_CPU_BIND:-none}
# Some releases of srun do not take this from sbatch.
[[ -z ${SLURM_CPUS_PER_TASK:-} ]] || export SRUN_CPUS_PER_TASK=$SLURM_CPUS_PER_TASK

srun --kill-on-bad-exit "${command[@]}" fit "$@" "--trainer.default_root_dir=$folder" &
step=$!
passed=
# A signal ends a wait. srun hands SIGUSR1 on to the ranks, but would answer SIGTERM by killing them.
while kill -0 "$step" 2>/dev/null; do
    if [[ -n $stop && -z $passed ]]; then
        passed=true
        kill -USR1 "$step"
    fi
    wait "$step"
done
wait "$step"
status=$?

# 138 and 143 are a run that has saved itself on SIGUSR1 and SIGTERM.
if [[ $status == 0 || (-z $stop && $status != 138 && $status != 143) ]]; then
    exit "$status"
fi
# scancel sends SIGTERM too, and scontrol would bring that job back. SLURM itself requeues a job
# that it preempts. In both cases the job is no longer RUNNING.
if [[ $stop != USR1 ]]; then
    state=$(squeue --noheader --format=%T --jobs "$SLURM_JOB_ID")
    [[ ${state:-RUNNING} == RUNNING ]] || exit "$status"
fi
mkdir -p "$folder"
cat "$folder/checkpoints/last.ckpt" "$folder/dmrg.npz" 2>/dev/null | cksum >>"$folder/.requeues"
if [[ $(tail -n 4 "$folder/.requeues" | uniq -c) =~ ^\ *4\  ]]; then
    rm "$folder/.requeues"
    echo "error: three jobs in a row saved nothing new, so DMRG, one step or the measurement" \
        "takes longer than a job. Submit it again with a longer --time." >&2
    exit 1
fi
exec scontrol requeue "$SLURM_JOB_ID"
