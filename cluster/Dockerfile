# From the top of the repository:  docker build -f cluster/Dockerfile -t distopt .
FROM python:3.11-slim

# KubeRay's probes use wget, and Ray's launcher uses rsync and ssh.
RUN apt-get update \
 && apt-get install -y --no-install-recommends openssh-client rsync wget \
 && rm -rf /var/lib/apt/lists/*

COPY pyproject.toml constraints.txt README.md LICENSE /source/
COPY distopt /source/distopt
COPY cases /source/cases
# The `default` extra brings Ray's job server, which a RayJob needs.
RUN pip install --no-cache-dir -c /source/constraints.txt /source "ray[default]"

RUN useradd --create-home --uid 1000 ray
USER 1000
WORKDIR /home/ray
# The token itself is never part of the image: pass RAY_AUTH_TOKEN or RAY_AUTH_TOKEN_PATH.
ENV RAY_AUTH_MODE=token RAY_USAGE_STATS_ENABLED=0
CMD ["distopt", "--help"]
