# docker build -t eln-study .                                   runs on a GPU or a CPU
# docker build -t eln-study --build-arg BUILD=cpu \
#     --build-arg CPU_INDEX=<PyTorch's CPU wheel index> .       several GB smaller
# docker run --rm --shm-size 1g -v eln:/workspace eln-study     add --gpus all for a GPU
# docker run --rm -p 127.0.0.1:5000:5000 -v eln:/workspace eln-study ui --host 0.0.0.0
FROM python:3.11-slim-bookworm

ARG BUILD=gpu
ARG CPU_INDEX=""

# runtime.compile needs a C++ compiler.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install --yes --no-install-recommends g++ \
    && rm -rf /var/lib/apt/lists/*

WORKDIR /opt/eln-study
COPY constraints.txt ./
# torch comes first, in a layer of its own that a change to the code leaves alone.
RUN case "$BUILD" in \
        gpu) pip install --no-cache-dir --constraint constraints.txt torch torchvision ;; \
        cpu) pip install --no-cache-dir --constraint constraints.txt \
            --index-url "${CPU_INDEX:?give the CPU wheel index of PyTorch}" torch torchvision ;; \
        *) echo "BUILD is gpu or cpu" >&2; exit 2 ;; \
    esac
COPY pyproject.toml README.md ./
COPY eln_study eln_study
COPY analysis analysis
COPY search_spaces search_spaces
RUN pip install --no-cache-dir --constraint constraints.txt ".[onnx,s3,volumes]" \
    && useradd --create-home --uid 1000 researcher \
    && install --directory --owner researcher /workspace

# Downloaded weights and compiled kernels stay on the volume.
ENV XDG_CACHE_HOME=/workspace/.cache
USER 1000
WORKDIR /workspace
VOLUME /workspace
ENTRYPOINT ["eln-study"]
CMD ["run", "/opt/eln-study/search_spaces/aux_decoders.yaml"]
