apiVersion: v1
kind: ConfigMap
metadata: {{- include "ringside.metadata" (dict "root" .) | nindent 2 }}
data:
  ringside.toml: |
    {{- include "ringside.toml" (dict "table" (include "ringside.config" . | fromJson) "path" list) | trim | nindent 4 }}
