# Needs a Secret named ringside, which is not shipped. See docs/kubernetes.md.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization

labels:
  - pairs:
      app.kubernetes.io/name: ringside

resources:
  - statefulset.yaml
  - services.yaml
  - disruption-budget.yaml
  - network-policy.yaml

# Its name ends in a hash of the file, so a change restarts the pods in turn.
configMapGenerator:
  - name: ringside
    files: [ringside.toml]
