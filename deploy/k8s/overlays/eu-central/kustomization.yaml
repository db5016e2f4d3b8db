# One region. Copy this directory for each; regions share nothing but their origins.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization

namespace: ringside

resources:
  - ../../base

labels:
  - pairs:
      topology.kubernetes.io/region: eu-central

images:
  - name: ringside
    newName: registry.example.com/ringside
    newTag: 0.1.0

replicas:
  - name: ringside
    count: 3

configMapGenerator:
  - name: ringside
    behavior: replace
    files: [ringside.toml]

patches:
  - path: size.yaml
    target:
      kind: StatefulSet
