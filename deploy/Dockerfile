# From the repository's root: docker build -f deploy/Dockerfile -t ftbi .
FROM python:3.11-slim
# Such as [aws], for s3:// addresses.
ARG EXTRAS=""
COPY . /tmp/ftbi
RUN pip install --no-cache-dir "/tmp/ftbi${EXTRAS}" \
    && rm -r /tmp/ftbi \
    && useradd --uid 10001 --user-group ftbi \
    && install -d -o ftbi -g ftbi /var/lib/ftbi /var/lib/ftbi/published /var/cache/ftbi
ENV NUMBA_CACHE_DIR=/var/cache/ftbi
USER ftbi
ENTRYPOINT ["ftbi"]
