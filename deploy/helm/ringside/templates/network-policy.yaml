{{- if .Values.networkPolicy.enabled }}
{{- $own := dict "matchLabels" (include "ringside.selectorLabels" . | fromYaml) | toJson -}}
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata: {{- include "ringside.metadata" (dict "root" .) | nindent 2 }}
spec:
  podSelector: {{ $own }}
  policyTypes: [Ingress, Egress]
  ingress:
    # Clients, from anywhere.
    - ports:
        - { port: 3334, protocol: TCP }
        {{- if .Values.tls.existingSecret }}
        - { port: 3443, protocol: TCP }
        {{- end }}
    {{- with .Values.networkPolicy.adminFrom }}
    # Metrics and the admin API. The kubelet's probes need no rule.
    - from: {{ toJson . }}
      ports: [{ port: 3335, protocol: TCP }]
    {{- end }}
    {{- if .Values.tests.enabled }}
    - from:
        - podSelector:
            matchLabels:
              app.kubernetes.io/name: ringside-test
              app.kubernetes.io/instance: {{ .Release.Name | quote }}
      ports: [{ port: 3335, protocol: TCP }]
    {{- end }}
    - from: [{ podSelector: {{ $own }} }]
      ports: [{ port: 3336, protocol: UDP }]
    {{- range .Values.networkPolicy.extraIngress }}
    - {{ toJson . }}
    {{- end }}
  egress:
    - to: [{ podSelector: {{ $own }} }]
      ports: [{ port: 3336, protocol: UDP }]
    # DNS, to any address, since a node-local resolver is no pod that a selector could name.
    - ports: [{ port: 53, protocol: UDP }, { port: 53, protocol: TCP }]
    # Origins in the cluster, on any port: a rule sees the pod's port, not the Service's.
    - to: [{ namespaceSelector: {} }]
      ports: [{ protocol: TCP }]
    # Origins outside it, and the API server. Link-local addresses hold the cloud's credentials.
    - to: [{ ipBlock: { cidr: 0.0.0.0/0, except: [169.254.0.0/16] } }]
      ports: [{ protocol: TCP }]
    {{- range .Values.networkPolicy.extraEgress }}
    - {{ toJson . }}
    {{- end }}
{{- end }}
