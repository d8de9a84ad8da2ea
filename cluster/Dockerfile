# One image for the driver, the scheduler and the workers, so that all have the same mcstudy.
# From the root of the repository:
#   docker build --file cluster/Dockerfile --tag mcstudy:0.2.0 .
#   docker run --rm --user "$(id -u)" --volume "$PWD:/data" mcstudy:0.2.0 \
#       mcstudy run experiments/paper.toml --out paper.zarr
FROM python:3.13-slim

COPY pyproject.toml README.md /source/
COPY mcstudy /source/mcstudy
RUN pip install --no-cache-dir "/source[s3]" && useradd --create-home --uid 1000 mcstudy

# Each worker has one thread, and its libraries should start no more.
ENV OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1

USER 1000
WORKDIR /data
CMD ["mcstudy", "--help"]
