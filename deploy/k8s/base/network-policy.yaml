apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: ringside
spec:
  podSelector:
    matchLabels:
      app.kubernetes.io/name: ringside
  policyTypes: [Ingress, Egress]
  ingress:
    # Clients, from anywhere.
    - ports:
        - { port: 3334, protocol: TCP }
    # Metrics and the admin API. The kubelet's probes need no rule.
    - from:
        - namespaceSelector:
            matchLabels:
              kubernetes.io/metadata.name: monitoring
      ports:
        - { port: 3335, protocol: TCP }
    - from:
        - podSelector:
            matchLabels:
              app.kubernetes.io/name: ringside
      ports:
        - { port: 3336, protocol: UDP }
  egress:
    - to:
        - podSelector:
            matchLabels:
              app.kubernetes.io/name: ringside
      ports:
        - { port: 3336, protocol: UDP }
    # DNS, to any address, since a node-local resolver is no pod that a selector could name.
    - ports:
        - { port: 53, protocol: UDP }
        - { port: 53, protocol: TCP }
    # Origins, squids and collectors in the cluster, on any port: a rule sees the pod's port, not
    # the Service's.
    - to:
        - namespaceSelector: {}
      ports:
        - { protocol: TCP }
    # The same outside it. Link-local addresses hold the cloud's credentials.
    - to:
        - ipBlock:
            cidr: 0.0.0.0/0
            except: [169.254.0.0/16]
      ports:
        - { protocol: TCP }
