# The same loop as the systemd units, with the same files in /etc/ftbi and /var/log/prebid.
# The containers share the host's network, so the addresses in those files hold here too.
x-ftbi: &ftbi
  image: ftbi
  build: {context: .., dockerfile: deploy/Dockerfile}
  init: true
  restart: unless-stopped
  network_mode: host
  volumes:
    # The folder, and not its files: a container would not see a file that an editor replaces.
    - /etc/ftbi:/etc/ftbi:ro
    - /var/log/prebid:/var/log/prebid:ro
    - state:/var/lib/ftbi
    - kernels:/var/cache/ftbi
    - /var/backups/ftbi:/var/backups/ftbi

services:
  serve:
    <<: *ftbi
    command: [serve, --config, /etc/ftbi/ftbi.toml]
    ulimits: {nofile: 16384}

  stream:
    <<: *ftbi
    command: [stream, --config, /etc/ftbi/ftbi.toml]
    depends_on: [serve]
    stop_grace_period: 2m

  nginx:
    image: nginx:stable
    restart: unless-stopped
    network_mode: host
    volumes:
      - ./nginx/ftbi.conf:/etc/nginx/conf.d/default.conf:ro
      - /etc/ftbi/tls:/etc/ftbi/tls:ro
      - /var/log/prebid:/var/log/prebid

  prometheus:
    image: prom/prometheus:v2.53.5
    restart: unless-stopped
    network_mode: host
    command: [--config.file=/etc/prometheus/prometheus.yml, "--web.listen-address=127.0.0.1:9090", --storage.tsdb.path=/prometheus]
    volumes:
      - ./prometheus:/etc/prometheus:ro
      - metrics:/prometheus

volumes: {state: {}, kernels: {}, metrics: {}}
