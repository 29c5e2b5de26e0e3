# docker build -t antn .                              CUDA 12.6: drivers from 525, up to the H100
# docker build -t antn --build-arg CUDA=cu130 .       CUDA 13.0: drivers from 580, T4 to Blackwell
# docker build -t antn --build-arg DEVICE=cpu .       for CPUs, several GB smaller
#
# PyTorch's wheels carry the CUDA libraries, so the host needs only its driver.
ARG BASE=docker.io/library/python:3.11-slim-bookworm
FROM ${BASE}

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
RUN pip install --no-cache-dir --constraint constraints.txt . \
    && useradd --uid 1000 --no-create-home antn \
    && install -d -m 1777 /work /work/runs
WORKDIR /work
RUN rm -r /tmp/source

# Any --user can write to these, and needs no entry in /etc/passwd. DMRG states outlive the
# container in the volume.
ENV HOME=/tmp USER=antn ANTN_CACHE_DIR=/work/runs/.cache PYTHONUNBUFFERED=1
USER 1000
VOLUME /work/runs

# No shell stands between a signal and the trainer.
ENTRYPOINT ["python", "-m", "antn_lightning"]
CMD ["--help"]
