# The image of compose.yaml. Not run here: it has never been built.
FROM node:22-bookworm

# `fgrpo install xla` needs pip. It brings CUDA's libraries itself. A build sees no driver, so the plugin is named.
RUN apt-get update && apt-get install --yes --no-install-recommends python3-pip && rm -rf /var/lib/apt/lists/*

ENV FGRPO_CACHE=/opt/fgrpo DENO_DIR=/opt/deno NVIDIA_DRIVER_CAPABILITIES=compute,utility
COPY . /source
RUN npm install --global --install-links /source && fgrpo install xla --plugin cuda12

WORKDIR /project
ENTRYPOINT ["fgrpo"]
