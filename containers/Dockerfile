# From the root of a clone: docker build -f containers/Dockerfile -t nipype-conn .
ARG BASE=debian:bookworm-slim
FROM ${BASE}

RUN apt-get update \
    && DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends \
        ca-certificates mcl mrtrix3 python3-venv \
    && rm -rf /var/lib/apt/lists/*

COPY pyproject.toml README.md LICENSE /source/
COPY data /source/data
COPY nipype_conn /source/nipype_conn
RUN python3 -m venv /opt/nipype-conn \
    && /opt/nipype-conn/bin/pip install --no-cache-dir /source \
    && /opt/nipype-conn/bin/nipype-conn-compile --portable \
    && rm -rf /source /root/.cache

# Without a home, the package keeps its caches under TMPDIR.
ENV PATH=/opt/nipype-conn/bin:/usr/local/bin:/usr/bin:/bin LANG=C.UTF-8
ENV NIPYPE_CONN_PORTABLE_KERNELS=1 NIPYPE_CONN_COMPILE_AHEAD=0
LABEL org.opencontainers.image.title=nipype-conn org.opencontainers.image.licenses=Apache-2.0
USER 65534:65534
WORKDIR /tmp
ENTRYPOINT ["nipype-conn"]
