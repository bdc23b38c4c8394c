# Three nodes on one machine. Run "make image" and "ipf-node init", and copy its
# secrets.env to a file .env beside this one. See docs/guides/deploy.md.

x-environment: &environment
  IPF_CLUSTER_SECRET: ${IPF_CLUSTER_SECRET:?make one with ipf-node init}
  IPF_ADMIN_TOKEN: ${IPF_ADMIN_TOKEN:?make one with ipf-node init}
  IPF_JOIN: node1,node2,node3
  IPF_BOOTSTRAP_EXPECT: "3"
  IPF_UPSTREAM: ${IPF_UPSTREAM:-}
  # Trust the network's gateway only if nothing but your proxy can reach the ports:
  # every connection that Docker relays comes from that address.
  IPF_TRUSTED_PROXIES: ${IPF_TRUSTED_PROXIES:-none}
  # Plain text as well as TLS, for this network and the host's loopback alone.
  IPF_ADMIN_ADDR: ":7090"
  IPF_GRPC_ADDR: ":7091"
  IPF_INSECURE_MANAGEMENT: "true"

x-node: &node
  image: ${IPF_IMAGE:-ipf:local}
  restart: unless-stopped
  stop_grace_period: 30s # longer than --drain-timeout
  read_only: true
  tmpfs: ["/tmp:mode=1777"]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

# Nodes advertise their names, since a container may come back at another address.
# The proxy is published on IPv4 only: Docker would relay IPv6 clients, and so hide
# their addresses.
services:
  node1:
    <<: *node
    hostname: node1
    environment:
      <<: *environment
      IPF_ADVERTISE: node1
    volumes: ["node1:/data"]
    ports:
      - "${NODE1_PROXY:-0.0.0.0:7080}:7080"
      - "127.0.0.1:${NODE1_ADMIN_PORT:-7090}:7090"
      - "127.0.0.1:${NODE1_GRPC_PORT:-7091}:7091"

  node2:
    <<: *node
    hostname: node2
    environment:
      <<: *environment
      IPF_ADVERTISE: node2
    volumes: ["node2:/data"]
    ports:
      - "${NODE2_PROXY:-0.0.0.0:7180}:7080"
      - "127.0.0.1:${NODE2_ADMIN_PORT:-7190}:7090"
      - "127.0.0.1:${NODE2_GRPC_PORT:-7191}:7091"

  node3:
    <<: *node
    hostname: node3
    environment:
      <<: *environment
      IPF_ADVERTISE: node3
    volumes: ["node3:/data"]
    ports:
      - "${NODE3_PROXY:-0.0.0.0:7280}:7080"
      - "127.0.0.1:${NODE3_ADMIN_PORT:-7290}:7090"
      - "127.0.0.1:${NODE3_GRPC_PORT:-7291}:7091"

volumes:
  node1:
  node2:
  node3:
