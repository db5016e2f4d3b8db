apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: ringside
spec:
  maxUnavailable: 1 # cluster.replicas less one, so that every object keeps an owner
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels:
      app.kubernetes.io/name: ringside
