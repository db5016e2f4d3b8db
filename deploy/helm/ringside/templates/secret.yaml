{{- if not .Values.existingSecret }}
{{- $kept := dig "data" dict (lookup "v1" "Secret" .Release.Namespace (include "ringside.fullname" .)) -}}
apiVersion: v1
kind: Secret
metadata: {{- include "ringside.metadata" (dict "root" .) | nindent 2 }}
type: Opaque
data:
  {{- range $key := list "cluster-secret" "admin-secret" }}
  {{ $key }}: {{ get $kept $key | default (randAlphaNum 48 | b64enc) | quote }}
  {{- end }}
{{- end }}
