# The URL to cache. It stands for config.sites.media = { kind: http, origins: [URL] }.
origin: ""

# All of ringside.toml; docs/configuration.md lists the keys. A change to `sites` is reloaded, and any other
# restarts the pods in turn. Names, addresses and secret files are the chart's to set.
config:
  node:
    memory: 512MiB # at most a quarter of the container's limit
  # zones.default.size is nine tenths of persistence.size unless it is set here.

replicaCount: 3

image:
  repository: ringside # none is published; docs/deploy.md says how to build it
  tag: "" # the chart's appVersion
  digest: ""
  pullPolicy: IfNotPresent
imagePullSecrets: []

nameOverride: ""
fullnameOverride: ""
commonLabels: {}

# A Secret with the keys cluster-secret and admin-secret. Without one, both are generated and then kept. Name one if
# the chart is only rendered, as Argo CD does, since that cannot read the last one back.
existingSecret: ""

# Further Secrets, each mounted at /etc/ringside-extra/NAME, for the files that `config` names.
extraSecrets: []

tls:
  # A Secret of type kubernetes.io/tls, which turns on HTTPS and HTTP/2. Renewals are reloaded.
  existingSecret: ""

# Keeps the owners of each object in different zones.
failureDomain:
  # node: an init container reads the label from the pod's node, which takes a ClusterRole to get nodes.
  # pod: the pod's own label, which Kubernetes 1.35 and later copy from the node. none: no domains.
  from: node
  label: topology.kubernetes.io/zone

rbac:
  create: true

serviceAccount:
  create: true
  name: ""
  # For IRSA: { eks.amazonaws.com/role-arn: "arn:aws:iam::123456789012:role/ringside" }
  annotations: {}

drain:
  # How long a stopping pod goes on accepting, while load balancers notice.
  delaySeconds: 10
  # How long transfers, and the hand-over of last copies, may then take.
  timeoutSeconds: 20

# The page cache counts against the memory limit, and is what keeps video in RAM. The CPU limit sets node.workers.
resources:
  requests: { cpu: 250m, memory: 2Gi }
  limits: { cpu: "2", memory: 2Gi }

# A StatefulSet's claims cannot be edited, so choose these first.
persistence:
  enabled: true # false: an emptyDir, so that every new pod is filled by its peers
  size: 50Gi
  storageClass: "" # the cluster's default; "-" for none
  accessModes: [ReadWriteOnce]
  annotations: {}
  retentionPolicy: {} # such as { whenScaled: Delete }

service:
  type: ClusterIP
  port: 80
  httpsPort: 443
  annotations: {}
  externalTrafficPolicy: ""
  loadBalancerClass: ""
  loadBalancerSourceRanges: []
  trafficDistribution: "" # PreferClose keeps clients in their zone

ingress:
  enabled: false
  className: ""
  annotations: {}
  hosts:
    - host: media.example.com
      paths: [{ path: /, pathType: Prefix }]
  tls: []

# One with no labelSelector gets this release's.
topologySpreadConstraints:
  - { topologyKey: kubernetes.io/hostname, maxSkew: 1, whenUnsatisfiable: ScheduleAnyway }
  - { topologyKey: topology.kubernetes.io/zone, maxSkew: 1, whenUnsatisfiable: ScheduleAnyway }

podDisruptionBudget:
  enabled: true
  maxUnavailable: 1 # config.cluster.replicas less one

networkPolicy:
  enabled: true
  # Who may reach the metrics and the admin API.
  adminFrom:
    - namespaceSelector:
        matchLabels: { kubernetes.io/metadata.name: monitoring }
  extraIngress: []
  # Link-local addresses are shut out, so EKS Pod Identity and instance roles need a rule here. IRSA does not.
  extraEgress: []

# These two need the Prometheus Operator.
podMonitor:
  enabled: false
  interval: 30s
  labels: {}
prometheusRule:
  enabled: false
  labels: {}

tests:
  enabled: true

minReadySeconds: 10
podAnnotations: {}
podLabels: {}
priorityClassName: ""
nodeSelector: {}
tolerations: []
affinity: {}
extraEnv: []
extraEnvFrom: []
extraVolumes: []
extraVolumeMounts: []

podSecurityContext:
  runAsNonRoot: true
  runAsUser: 65532
  runAsGroup: 65532
  fsGroup: 65532
  fsGroupChangePolicy: OnRootMismatch # or each start waits for a walk over every chunk file
  seccompProfile: { type: RuntimeDefault }
securityContext:
  readOnlyRootFilesystem: true
  allowPrivilegeEscalation: false
  capabilities: { drop: [ALL] }
