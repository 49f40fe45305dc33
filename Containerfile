# The three images for Kubernetes. Choose one with --target: server, kit or base.

# Debian 12 or newer, or an image made from it.
ARG PARENT=docker.io/library/debian:bookworm-slim

FROM ${PARENT} AS python
RUN apt-get update \
    && apt-get install -y --no-install-recommends ca-certificates python3 python3-venv \
    && apt-get clean && rm -rf /var/lib/apt/lists/*

FROM python AS base-recipe
COPY src /source/src
COPY deploy/images/base.py /source/
RUN PYTHONPATH=/source/src python3 -B /source/base.py >/base.sh

# The image of the `base` template.
FROM ${PARENT} AS base
COPY --from=base-recipe /base.sh /tmp/base.sh
RUN sh -e /tmp/base.sh && rm /tmp/base.sh
# The agent replaces each `~` with the home directory of the command's user.
ENV LANG=C.UTF-8 SHELL=/bin/bash \
    PATH=~/.local/bin:~/.cargo/bin:~/go/bin:~/bin:/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin:\
/usr/games:/usr/local/go/bin:~/.bun/bin:~/.deno/bin:~/.config/composer/vendor/bin
USER user
WORKDIR /workspace
CMD ["bash"]

FROM python AS kit-files
COPY deploy/images/kit.py /source/
COPY src/sandlot/agent /source/sandlot/agent
RUN python3 -B /source/kit.py /source /kit

# The agent and its interpreter. An init container copies them into each sandbox's Pod.
FROM scratch AS kit
COPY --from=kit-files /kit /kit

FROM python AS server-files
COPY requirements/run.txt /source/
RUN python3 -m venv /opt/sandlot \
    && /opt/sandlot/bin/pip install --no-cache-dir --no-deps --require-hashes --requirement /source/run.txt
COPY pyproject.toml README.md LICENSE /source/
COPY scripts/build_backend.py /source/scripts/
COPY src /source/src
# The build downloads xterm.js from npm's registry, unless the checkout already has it.
RUN /opt/sandlot/bin/pip install --no-cache-dir --no-deps --no-build-isolation /source

FROM python AS server
RUN useradd --uid 10001 --user-group --home-dir /var/lib/sandlot --create-home sandlot
COPY --from=server-files /opt/sandlot /opt/sandlot
ENV PATH=/opt/sandlot/bin:/usr/sbin:/usr/bin:/sbin:/bin LANG=C.UTF-8
USER 10001:10001
ENTRYPOINT ["sandlot"]
CMD ["serve"]
