# One image serves the flow, the Dask scheduler and the workers. Build it from the repository's root:
#   make image
# Add EXTRAS="[kubernetes]", "[fargate]" or "[coiled]" if the flow is to start such a cluster, and "[postgres]" or
# "[duckdb]" for such a database. Several are written as "[fargate,postgres]".
# For the pretrained models, add EXTRAS="[chronos]" CHECKPOINT=amazon/chronos-2, which puts the weights into the image.

# Dask needs the same version of Python in the flow and on the workers. `make image` passes the local install's.
ARG PYTHON=3.11
FROM python:${PYTHON}-slim

# LightGBM needs libgomp. tini passes signals on, and reaps the workers' processes.
RUN apt-get update \
    && apt-get install --yes --no-install-recommends libgomp1 tini \
    && rm -rf /var/lib/apt/lists/*

ARG EXTRAS=""
# pip compiles bytecode as it installs, which saves seconds in every process that imports Prefect.
RUN --mount=type=bind,target=/source pip install --no-cache-dir -c /source/constraints.txt "/source${EXTRAS}"

# Python runs sitecustomize.py as every process starts. It makes Numba look for the kernels that are compiled below.
RUN cp "$(python -c 'import deployments; print(deployments.__path__[0])')/processor.py" \
    "$(python -c 'import site; print(site.getsitepackages()[0])')/sitecustomize.py"

RUN useradd --create-home --uid 1000 rollcast && install --directory --owner rollcast /work /state
USER rollcast
WORKDIR /work

ENV PREFECT_HOME=/state/prefect \
    ROLLCAST_CACHE=/home/rollcast/cache \
    HF_HOME=/home/rollcast/huggingface \
    PREFECT_SERVER_ANALYTICS_ENABLED=false \
    DO_NOT_TRACK=1 \
    OMP_NUM_THREADS=1 \
    OPENBLAS_NUM_THREADS=1

ARG CHECKPOINT=""
RUN if [ -n "$CHECKPOINT" ]; then hf download "$CHECKPOINT"; fi

# Compile the Numba kernels for each processor level that processor.py tells apart. Their cache is made writable for
# all, because the container may run under any user id, which must be able to take the cache's locks.
RUN for name in $([ "$(uname -m)" = x86_64 ] && echo x86-64-v3 x86-64-v4 || echo generic); do \
        NUMBA_CPU_NAME=$name NUMBA_CPU_FEATURES= python -m forecasting.compiled.precompile || exit 1; \
    done && chmod -R a+rwX /home/rollcast

ENTRYPOINT ["tini", "--"]
CMD ["rollcast", "--help"]
