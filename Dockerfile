# docker build --target cpu -t gpuaslt .     machine code on the CPU
# docker build --target cuda -t gpuaslt .    CUDA 12; run with --gpus all

FROM debian:bookworm-slim AS base
RUN apt-get update \
    && apt-get install -y --no-install-recommends python3-venv ca-certificates libportaudio2 \
    && rm -rf /var/lib/apt/lists/*
RUN useradd --create-home --uid 10001 --groups audio gpuaslt && python3 -m venv /opt/gpuaslt
COPY pyproject.toml hatch_build.py README.md LICENSE /source/
COPY kernels /source/kernels
COPY src /source/src
RUN /opt/gpuaslt/bin/pip install --no-cache-dir '/source[service]'
ENV PATH=/opt/gpuaslt/bin:$PATH
WORKDIR /home/gpuaslt
EXPOSE 8000
HEALTHCHECK --interval=30s --timeout=5s --start-period=60s \
    CMD ["python", "-c", "import urllib.request; urllib.request.urlopen('http://127.0.0.1:8000/healthz', timeout=4)"]
ENTRYPOINT ["gpuaslt", "serve", "--host", "0.0.0.0"]

FROM base AS cuda
RUN pip install --no-cache-dir '/source[cuda12]'
ENV NVIDIA_VISIBLE_DEVICES=all NVIDIA_DRIVER_CAPABILITIES=compute,utility
USER gpuaslt

FROM base AS cpu
USER gpuaslt
