# docker build -t antn .                              CUDA 12.6: drivers from 525, up to the H100
# docker build -t antn --build-arg CUDA=cu130 .       CUDA 13.0: drivers from 580, T4 to Blackwell
# docker build -t antn --build-arg DEVICE=cpu .       for CPUs, several GB smaller
#
# PyTorch's wheels carry the CUDA libraries, so the host needs only its driver.
ARG BASE=docker.io/library/python:3.11-slim-bookworm
FROM ${BASE} AS builder

# TeNPy has no wheel for Linux on ARM, so it is compiled there.
RUN if [ "$(uname -m)" != x86_64 ]; then \
        apt-get update && apt-get install --yes --no-install-recommends build-essential; \
    fi

ARG DEVICE=cuda
ARG CUDA=cu126
ARG CUDA_WHEELS=https://download.pytorch.org/whl/${CUDA}/torch/
ARG CPU_WHEELS=https://download.pytorch.org/whl/cpu/torch/

ENV PATH=/opt/antn/bin:$PATH
WORKDIR /tmp/source
COPY constraints.txt ./
# The build is named in the version, so that pip cannot take another one.
RUN python3 -m venv /opt/antn \
    && case "$DEVICE" in \
        cuda) pip install --no-cache-dir --constraint constraints.txt \
            --find-links "$CUDA_WHEELS" "$(grep '^torch==' constraints.txt)+$CUDA" ;; \
        cpu) pip install --no-cache-dir --constraint constraints.txt \
            --no-deps --no-index --find-links "$CPU_WHEELS" torch ;; \
        *) echo "DEVICE=$DEVICE is unknown. Use cuda or cpu." >&2; exit 2 ;; \
    esac

COPY . ./
RUN pip install --no-cache-dir --constraint constraints.txt .

FROM ${BASE}
COPY --from=builder /opt/antn /opt/antn
RUN useradd --uid 1000 --no-create-home antn && install -d -m 1777 /work /work/runs
WORKDIR /work

# Any --user can write to these, and needs no entry in /etc/passwd. DMRG states and compiled kernels
# outlive the container in the volume.
ENV PATH=/opt/antn/bin:$PATH HOME=/tmp USER=antn PYTHONUNBUFFERED=1 \
    ANTN_CACHE_DIR=/work/runs/.cache NUMBA_CACHE_DIR=/work/runs/.cache \
    PYTORCH_KERNEL_CACHE_PATH=/work/runs/.cache
# Enroot and Pyxis pass GPUs only to an image that asks for them.
ENV NVIDIA_VISIBLE_DEVICES=all NVIDIA_DRIVER_CAPABILITIES=compute,utility
USER 1000
VOLUME /work/runs

# No shell stands between a signal and the trainer.
ENTRYPOINT ["python", "-m", "antn_lightning"]
CMD ["--help"]
