# Three nodes in front of one origin, on ports 3334, 3344 and 3354. See docs/deploy.md.

x-node: &node
  image: ringside
  command:
    - serve
    - --origin=${ORIGIN:?set it to the URL of your origin}
    - --listen=0.0.0.0:3334
    - --admin-listen=0.0.0.0:3335
    - --data-dir=/var/lib/ringside
  environment:
    RINGSIDE__CLUSTER__LISTEN: 0.0.0.0:3336
    RINGSIDE__CLUSTER__PEERS: ringside-peers:3336
    RINGSIDE__CLUSTER__SECRET: ${CLUSTER_SECRET:?make one with openssl rand -hex 32}
    RINGSIDE__ZONES__DEFAULT__SIZE: 10GiB
  networks:
    default:
      aliases: [ringside-peers]
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  restart: unless-stopped
  stop_grace_period: 30s # transfers get 20 s to finish

services:
  a:
    <<: *node
    hostname: a
    ports: ["127.0.0.1:3334:3334", "127.0.0.1:3335:3335"]
    volumes: ["a:/var/lib/ringside"]
  b:
    <<: *node
    hostname: b
    ports: ["127.0.0.1:3344:3334", "127.0.0.1:3345:3335"]
    volumes: ["b:/var/lib/ringside"]
  c:
    <<: *node
    hostname: c
    ports: ["127.0.0.1:3354:3334", "127.0.0.1:3355:3335"]
    volumes: ["c:/var/lib/ringside"]

volumes:
  a:
  b:
  c:
