# Any Debian image with Python 3.11 and its venv module will do as the base.
ARG BASE=python:3.11-slim-bookworm

FROM ${BASE} AS build
WORKDIR /source
COPY deploy/constraints.txt .
RUN python3 -m venv /opt/blindrx \
    && /opt/blindrx/bin/pip install --no-cache-dir --no-deps --only-binary :all: -r constraints.txt
COPY pyproject.toml README.md LICENSE deploy/compile_kernels.py ./
COPY transport transport
COPY receiver receiver
# `pip check` fails the build if the pins no longer cover the package's dependencies.
RUN /opt/blindrx/bin/pip install --no-cache-dir --no-deps . \
    && /opt/blindrx/bin/pip check \
    && BLINDRX_CACHE_DIR=/opt/blindrx/kernels /opt/blindrx/bin/python compile_kernels.py
COPY deploy/healthcheck.py /opt/blindrx/
RUN chmod -R a+rX,go-w /opt/blindrx

FROM ${BASE}
LABEL org.opencontainers.image.title="blindrx" \
      org.opencontainers.image.description="A blind radio receiver: IQ samples in, equalized symbols out" \
      org.opencontainers.image.licenses="MIT"
COPY --from=build /opt/blindrx /opt/blindrx
# The kernels in the image suit the processor that built it. Any other compiles its own into /tmp.
ENV PATH=/opt/blindrx/bin:$PATH \
    HOME=/tmp \
    PYTHONDONTWRITEBYTECODE=1 \
    BLINDRX_CACHE_DIR=/opt/blindrx/kernels:/tmp/blindrx-kernels \
    BLINDRX_HTTP=[::]:8080 \
    BLINDRX_OUTPUT=tcp://[::]:5556
USER 65532:65532
WORKDIR /tmp
EXPOSE 5556 8080
HEALTHCHECK --interval=30s --timeout=10s --start-period=30s CMD ["python", "-IS", "/opt/blindrx/healthcheck.py"]
ENTRYPOINT ["blindrx"]
CMD ["serve"]
