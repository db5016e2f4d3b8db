# Keep these in step with ringside.toml.
- op: replace
  path: /spec/template/spec/containers/0/resources
  value:
    requests: { cpu: "2", memory: 8Gi }
    limits: { cpu: "4", memory: 8Gi }
- op: replace
  path: /spec/volumeClaimTemplates/0/spec/resources/requests/storage
  value: 500Gi
# With a pod in each of three zones, the loss of a zone leaves every object an owner.
- op: replace
  path: /spec/template/spec/topologySpreadConstraints/1/whenUnsatisfiable
  value: DoNotSchedule
