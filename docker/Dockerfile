# Build from the repository's root: docker build -f docker/Dockerfile -t streamfecg .
FROM python:3.12-slim

RUN apt-get update \
    && apt-get install -y --no-install-recommends libportaudio2 \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --create-home --groups dialout,audio monitor \
    && install -d -o monitor /run/streamfecg \
    && install -d -o monitor -m 700 /var/lib/streamfecg

COPY pyproject.toml README.md LICENSE /src/
COPY streamfecg /src/streamfecg
RUN pip install --no-cache-dir /src && rm -rf /src
COPY docker/health.py /usr/local/bin/streamfecg-health.py

USER monitor
WORKDIR /home/monitor
# Compiles the kernels, so that a container starts at once.
RUN streamfecg run sim --duration 30 --speed 1000 --quiet

HEALTHCHECK --interval=10s --timeout=8s --start-period=120s \
    CMD ["python", "/usr/local/bin/streamfecg-health.py", "ipc:///run/streamfecg/engine"]
ENTRYPOINT ["streamfecg"]
CMD ["run", "sim", "--publish", "ipc:///run/streamfecg/engine"]
