{{- if .Values.tests.enabled }}
{{- $name := include "ringside.fullname" . }}
{{- $hook := dict "helm.sh/hook" "test" "helm.sh/hook-delete-policy" "before-hook-creation" -}}
# Fails if a member is down, a disk or an origin fails, members disagree, or the config could not be reloaded.
apiVersion: v1
kind: Pod
metadata: {{- include "ringside.metadata" (dict "root" . "name" (printf "%s-test" $name) "labels" (dict "app.kubernetes.io/name" "ringside-test") "annotations" $hook) | nindent 2 }}
spec:
  {{- include "ringside.pod" . | nindent 2 }}
  restartPolicy: Never
  containers:
    - name: status
      {{- include "ringside.container" . | nindent 6 }}
      args: [status, --url, "http://{{ $name }}-0.{{ $name }}-peers:3335"]
      resources:
        requests: { cpu: 10m, memory: 64Mi }
        limits: { cpu: 500m, memory: 64Mi }
{{- end }}
