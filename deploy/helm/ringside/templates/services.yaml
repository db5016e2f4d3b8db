# For clients. The admin port is left out on purpose.
apiVersion: v1
kind: Service
metadata: {{- include "ringside.metadata" (dict "root" . "annotations" .Values.service.annotations) | nindent 2 }}
spec:
  {{- range $key := list "type" "externalTrafficPolicy" "loadBalancerClass" "loadBalancerSourceRanges" "trafficDistribution" }}
  {{- with get $.Values.service $key }}
  {{ $key }}: {{ toJson . }}
  {{- end }}
  {{- end }}
  selector: {{- include "ringside.selectorLabels" . | nindent 4 }}
  ports:
    - { name: http, port: {{ .Values.service.port }}, targetPort: http }
    {{- if .Values.tls.existingSecret }}
    - { name: https, port: {{ .Values.service.httpsPort }}, targetPort: https }
    {{- end }}
---
# A node turns ready after it has met its peers, so they must be listed before they are ready.
apiVersion: v1
kind: Service
metadata: {{- include "ringside.metadata" (dict "root" . "name" (printf "%s-peers" (include "ringside.fullname" .))) | nindent 2 }}
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector: {{- include "ringside.selectorLabels" . | nindent 4 }}
  ports:
    - { name: peers, port: 3336, targetPort: peers, protocol: UDP }
