# Three nodes on one machine, with TLS and tokens. docs/deploy.md has the commands.

x-container: &container
  image: ${TIERGRID_IMAGE:-tiergrid:latest}
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-settings: &settings
  TIERGRID_JOIN: n1:7500,n2:7500,n3:7500
  TIERGRID_MEMORY: ${NODE_MEMORY:-768m}
  TIERGRID_TOKENS: /etc/tiergrid/credentials/tokens.toml
  TIERGRID_CLUSTER_SECRET: /etc/tiergrid/credentials/cluster.secret
  TIERGRID_TLS_CERT: /etc/tiergrid/credentials/node.pem
  TIERGRID_TLS_KEY: /etc/tiergrid/credentials/node.key
  TIERGRID_TLS_CA: /etc/tiergrid/credentials/ca.pem
  # For the health check, and for `docker compose exec n1 tiergrid ...`.
  TIERGRID_URL: https://localhost:7400
  TIERGRID_TOKEN_FILE: /etc/tiergrid/credentials/admin.token

x-node: &node
  <<: *container
  depends_on:
    credentials: { condition: service_completed_successfully }
  mem_limit: ${NODE_MEMORY_LIMIT:-1g}
  restart: unless-stopped
  stop_grace_period: 2m
  # Proxies drop a container that is unhealthy. Between restarts, use the stricter `tiergrid ready --wait 10m`.
  healthcheck:
    test: [CMD, tiergrid, ready, --traffic]
    interval: 5s
    timeout: 5s
    start_period: 2m

services:
  # Makes the certificates, the cluster's secret and an admin token, the first time.
  credentials:
    <<: *container
    command: credentials /etc/tiergrid/credentials --if-missing --host n1 n2 n3
    network_mode: none
    # In place of the image's data volume, which each `down` would leave behind.
    tmpfs: /var/lib/tiergrid
    volumes: ["credentials:/etc/tiergrid/credentials"]

  # Peers know a node by its host name, so its address may change.
  n1:
    <<: *node
    hostname: n1
    environment: { <<: *settings, TIERGRID_NAME: n1, TIERGRID_ADVERTISE: "https://n1:7400" }
    ports: ["${N1_PORT:-127.0.0.1:7400}:7400"]
    volumes: ["n1:/var/lib/tiergrid", "credentials:/etc/tiergrid/credentials:ro", "tmp:/tmp"]

  n2:
    <<: *node
    hostname: n2
    environment: { <<: *settings, TIERGRID_NAME: n2, TIERGRID_ADVERTISE: "https://n2:7400" }
    ports: ["${N2_PORT:-127.0.0.1:7401}:7400"]
    volumes: ["n2:/var/lib/tiergrid", "credentials:/etc/tiergrid/credentials:ro", "tmp:/tmp"]

  n3:
    <<: *node
    hostname: n3
    environment: { <<: *settings, TIERGRID_NAME: n3, TIERGRID_ADVERTISE: "https://n3:7400" }
    ports: ["${N3_PORT:-127.0.0.1:7402}:7400"]
    volumes: ["n3:/var/lib/tiergrid", "credentials:/etc/tiergrid/credentials:ro", "tmp:/tmp"]

volumes:
  credentials:
  n1:
  n2:
  n3:
  # `tiergrid import` keeps its input here, where it does not count as memory.
  tmp:
