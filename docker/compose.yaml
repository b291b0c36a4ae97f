name: streamfecg

x-service: &service
  build:
    context: ..
    dockerfile: docker/Dockerfile
  restart: unless-stopped
  volumes:
    - wire:/run/streamfecg

services:
  engine:
    <<: *service
    command: ["run", "sim", "--publish", "ipc:///run/streamfecg/engine"]
    network_mode: none

  dashboard:
    <<: *service
    command: ["dashboard", "ipc:///run/streamfecg/engine", "--host", "0.0.0.0", "--port", "8556", "--allow-host", "localhost"]
    environment:
      XDG_DATA_HOME: /var/lib  # the store is then in the volume
    volumes:
      - wire:/run/streamfecg
      - stays:/var/lib/streamfecg
    ports:
      - "127.0.0.1:8556:8556"
    healthcheck:
      test: ["CMD", "python", "/usr/local/bin/streamfecg-health.py", "http://localhost:8556/health"]

volumes:
  wire:
  stays:
