# One image for the flow, the Dask scheduler and the workers. From the repository's root:
#   docker build -f deployments/Dockerfile -t rollcast .
# Add --build-arg EXTRAS="[kubernetes]", "[fargate]" or "[coiled]" where the flow starts such a cluster.
FROM python:3.12-slim

# LightGBM needs libgomp. tini passes signals on, and reaps the workers' processes.
RUN apt-get update \
    && apt-get install --yes --no-install-recommends libgomp1 tini \
    && rm -rf /var/lib/apt/lists/*

ARG EXTRAS=""
# pip compiles bytecode as it installs, which saves seconds in every process that imports Prefect.
RUN --mount=type=bind,target=/source pip install --no-cache-dir "/source${EXTRAS}"

RUN useradd --create-home --uid 1000 rollcast && install --directory --owner rollcast /work /state
USER rollcast
WORKDIR /work

ENV PREFECT_HOME=/state/prefect \
    ROLLCAST_CACHE=/home/rollcast/cache \
    PREFECT_SERVER_ANALYTICS_ENABLED=false \
    DO_NOT_TRACK=1 \
    OMP_NUM_THREADS=1 \
    OPENBLAS_NUM_THREADS=1

ENTRYPOINT ["tini", "--"]
CMD ["rollcast", "--help"]
