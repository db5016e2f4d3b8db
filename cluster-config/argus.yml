# An Argus config that Ringside runs as it is. docs/argus.md explains the swap.
#   ringside import-argus --config argus.yml
#   ringside serve --config argus.yml

id: frankfurt-1
endpoints:
  storageSquid: http://127.0.0.1:4352/graphql
  joystreamNodeWs: ws://127.0.0.1:9944
directories:
  # Read by import-argus and never changed.
  assets: /var/lib/argus/assets
  # Ringside keeps its own files in the subdirectory `ringside`.
  cacheState: /var/lib/argus/state
limits:
  storage: 800G
  maxCachedItemSize: 16G
  maxConcurrentStorageNodeDownloads: 64
  maxConcurrentOutboundConnections: 200
  outboundRequestsTimeoutMs: 8000
  # Argus requires this one. Ringside logs that it has no use for it.
  pendingDownloadTimeoutSec: 1800
intervals:
  saveCacheState: 120
  checkStorageNodeResponseTimes: 90
  cacheCleanup: 21600
publicApi:
  port: 3334
# Also serves the status page and /metrics, which need no token. Choose a secret of your own.
# operatorApi:
#   port: 3335
#   hmacSecret: ...
workerId: 3
logs:
  console:
    level: info

# Ringside's own sections may follow. Argus refuses them, so remove them before going back.
admin:
  listen: 127.0.0.1:3335
# cluster:
#   listen: 0.0.0.0:3336
#   secret_file: /etc/ringside/cluster-secret
#   peers: [frankfurt-1.internal:3336, frankfurt-2.internal:3336]
# sites:
#   assets:
#     allow_private_origins: true
