# docker build --target cpu -t gpuaslt .     machine code on the CPU
# docker build --target cuda -t gpuaslt .    CUDA 12; run with --gpus all

FROM debian:bookworm-slim AS python
RUN apt-get update \
    && apt-get install -y --no-install-recommends python3 ca-certificates libportaudio2 \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --create-home --uid 10001 --groups audio gpuaslt

# The compiler, pip and the sources stay in this stage.
FROM python AS build
COPY . /source
RUN apt-get update \
    && apt-get install -y --no-install-recommends python3-pip python3-venv \
    && python3 -m venv --without-pip /opt/gpuaslt \
    && pip --python /opt/gpuaslt/bin/python install --no-cache-dir '/source[service]' \
    && find /opt/gpuaslt -type d -name tests -prune -exec rm -r {} +

FROM build AS build-cuda
RUN pip --python /opt/gpuaslt/bin/python install --no-cache-dir '/source[cuda12]'

FROM python AS service
ENV PATH=/opt/gpuaslt/bin:/usr/local/bin:/usr/bin:/bin
USER gpuaslt
WORKDIR /home/gpuaslt
EXPOSE 8000
HEALTHCHECK --interval=30s --timeout=5s --start-period=60s \
    CMD ["python", "-c", "import urllib.request; urllib.request.urlopen('http://127.0.0.1:8000/healthz', timeout=4)"]
ENTRYPOINT ["gpuaslt", "serve", "--host", "0.0.0.0"]

FROM service AS cuda
COPY --from=build-cuda /opt/gpuaslt /opt/gpuaslt
ENV NVIDIA_VISIBLE_DEVICES=all NVIDIA_DRIVER_CAPABILITIES=compute,utility

FROM service AS cpu
COPY --from=build /opt/gpuaslt /opt/gpuaslt
