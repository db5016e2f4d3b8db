{{- $name := include "ringside.fullname" . }}
{{- $selector := include "ringside.selectorLabels" . | fromYaml }}
{{- $config := include "ringside.config" . | fromJson }}
{{- $readsNode := eq .Values.failureDomain.from "node" }}
{{- range $key := list "drain_delay" "drain_timeout" }}
{{- if dig "node" $key "" $config }}
{{- fail (printf "config.node.%s: set drain.delaySeconds and drain.timeoutSeconds, which the pods' grace period follows" $key) }}
{{- end }}
{{- end -}}
apiVersion: apps/v1
kind: StatefulSet
metadata: {{- include "ringside.metadata" (dict "root" .) | nindent 2 }}
spec:
  replicas: {{ .Values.replicaCount }}
  serviceName: {{ $name }}-peers
  # No node needs another to start, so one that is stuck must not hold up the rest. Updates still go one at a time.
  podManagementPolicy: Parallel
  minReadySeconds: {{ .Values.minReadySeconds }}
  {{- with .Values.persistence.retentionPolicy }}
  persistentVolumeClaimRetentionPolicy: {{ toJson . }}
  {{- end }}
  selector:
    matchLabels: {{ toJson $selector }}
  template:
    metadata:
      labels: {{- merge dict $selector .Values.podLabels .Values.commonLabels | toYaml | nindent 8 }}
      annotations:
        kubectl.kubernetes.io/default-container: ringside
        # Sites are reloaded, and need no restart.
        checksum/config: {{ omit $config "sites" | toJson | sha256sum }}
        {{- with .Values.podAnnotations }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
    spec:
      {{- include "ringside.pod" . | nindent 6 }}
      serviceAccountName: {{ include "ringside.serviceAccountName" . }}
      # The rest is for the last copies and for saving the index.
      terminationGracePeriodSeconds: {{ add .Values.drain.delaySeconds .Values.drain.timeoutSeconds 15 }}
      {{- with .Values.affinity }}
      affinity: {{- toYaml . | nindent 8 }}
      {{- end }}
      {{- with .Values.topologySpreadConstraints }}
      topologySpreadConstraints:
        {{- range . }}
        - {{ ternary . (merge (dict "labelSelector" (dict "matchLabels" $selector)) .) (hasKey . "labelSelector") | toJson }}
        {{- end }}
      {{- end }}
      {{- if $readsNode }}
      # Only this container gets a token for the API server.
      initContainers:
        - name: failure-domain
          {{- include "ringside.container" . | nindent 10 }}
          args: [kube-label, "--node=$(NODE)", "--label={{ .Values.failureDomain.label }}", --output=/run/ringside/failure-domain]
          env:
            - { name: NODE, valueFrom: { fieldRef: { fieldPath: spec.nodeName } } }
          resources: {{ toJson .Values.resources }}
          volumeMounts:
            - { name: failure-domain, mountPath: /run/ringside }
            - { name: api-token, mountPath: /var/run/secrets/kubernetes.io/serviceaccount, readOnly: true }
      {{- end }}
      containers:
        - name: ringside
          {{- include "ringside.container" . | nindent 10 }}
          args: [serve, --config, /etc/ringside/ringside.toml]
          env:
            - { name: RINGSIDE__NODE__NAME, valueFrom: { fieldRef: { fieldPath: metadata.name } } }
            - { name: RINGSIDE__NODE__DATA_DIR, value: /var/lib/ringside }
            - { name: RINGSIDE__NODE__DRAIN_DELAY, value: {{ .Values.drain.delaySeconds }}s }
            - { name: RINGSIDE__NODE__DRAIN_TIMEOUT, value: {{ .Values.drain.timeoutSeconds }}s }
            - { name: RINGSIDE__HTTP__LISTEN, value: "0.0.0.0:3334" }
            - { name: RINGSIDE__ADMIN__LISTEN, value: "0.0.0.0:3335" }
            - { name: RINGSIDE__ADMIN__SECRET_FILE, value: /etc/ringside-secrets/admin-secret }
            - { name: RINGSIDE__CLUSTER__LISTEN, value: "0.0.0.0:3336" }
            - { name: RINGSIDE__CLUSTER__PEERS, value: "{{ $name }}-peers:3336" }
            - { name: RINGSIDE__CLUSTER__SECRET_FILE, value: /etc/ringside-secrets/cluster-secret }
            - { name: RINGSIDE__CLUSTER__LEAVE_GRACE, value: {{ dig "cluster" "leave_grace" "5m" $config | quote }} }
            - { name: RINGSIDE__CLUSTER__JOIN_TIMEOUT, value: {{ dig "cluster" "join_timeout" "45s" $config | quote }} }
            {{- if $readsNode }}
            - { name: RINGSIDE__CLUSTER__FAILURE_DOMAIN_FILE, value: /run/ringside/failure-domain }
            {{- else if eq .Values.failureDomain.from "pod" }}
            - name: RINGSIDE__CLUSTER__FAILURE_DOMAIN
              valueFrom: { fieldRef: { fieldPath: "metadata.labels['{{ .Values.failureDomain.label }}']" } }
            {{- end }}
            {{- range .Values.extraEnv }}
            - {{ toJson . }}
            {{- end }}
          {{- with .Values.extraEnvFrom }}
          envFrom: {{ toJson . }}
          {{- end }}
          ports:
            - { name: http, containerPort: 3334 }
            - { name: admin, containerPort: 3335 }
            - { name: peers, containerPort: 3336, protocol: UDP }
            {{- if .Values.tls.existingSecret }}
            - { name: https, containerPort: 3443 }
            {{- end }}
          # Nothing answers until the index is loaded. This allows ten minutes.
          startupProbe:
            httpGet: { path: /healthz, port: admin }
            periodSeconds: 2
            timeoutSeconds: 2
            failureThreshold: 300
          readinessProbe:
            httpGet: { path: /readyz, port: admin }
            periodSeconds: 2
            timeoutSeconds: 2
            failureThreshold: 2
          livenessProbe:
            httpGet: { path: /healthz, port: admin }
            periodSeconds: 10
            timeoutSeconds: 5
            failureThreshold: 6
          resources: {{ toJson .Values.resources }}
          volumeMounts:
            - { name: data, mountPath: /var/lib/ringside }
            - { name: config, mountPath: /etc/ringside, readOnly: true }
            - { name: secrets, mountPath: /etc/ringside-secrets, readOnly: true }
            {{- if $readsNode }}
            - { name: failure-domain, mountPath: /run/ringside, readOnly: true }
            {{- end }}
            {{- if .Values.tls.existingSecret }}
            - { name: tls, mountPath: /etc/ringside-tls, readOnly: true }
            {{- end }}
            {{- range $number, $secret := .Values.extraSecrets }}
            - { name: extra-secret-{{ $number }}, mountPath: "/etc/ringside-extra/{{ $secret }}", readOnly: true }
            {{- end }}
            {{- range .Values.extraVolumeMounts }}
            - {{ toJson . }}
            {{- end }}
      # Mode 288 is 0440: readable through fsGroup.
      volumes:
        - { name: config, configMap: { name: {{ $name }} } }
        - { name: secrets, secret: { secretName: {{ default $name .Values.existingSecret | quote }}, defaultMode: 288 } }
        {{- if $readsNode }}
        - { name: failure-domain, emptyDir: { medium: Memory, sizeLimit: 1Mi } }
        - name: api-token
          projected:
            sources:
              - serviceAccountToken: { path: token, expirationSeconds: 3600 }
              - configMap: { name: kube-root-ca.crt }
        {{- end }}
        {{- with .Values.tls.existingSecret }}
        - { name: tls, secret: { secretName: {{ quote . }}, defaultMode: 288 } }
        {{- end }}
        {{- range $number, $secret := .Values.extraSecrets }}
        - { name: extra-secret-{{ $number }}, secret: { secretName: {{ quote $secret }}, defaultMode: 288 } }
        {{- end }}
        {{- range .Values.extraVolumes }}
        - {{ toJson . }}
        {{- end }}
  {{- with .Values.persistence }}
  {{- if .enabled }}
  volumeClaimTemplates:
    - metadata:
        name: data
        {{- with .annotations }}
        annotations: {{ toJson . }}
        {{- end }}
      spec:
        accessModes: {{ toJson .accessModes }}
        {{- with .storageClass }}
        storageClassName: {{ ternary "" . (eq . "-") | quote }}
        {{- end }}
        resources:
          requests: { storage: {{ .size }} }
  {{- else }}
        - { name: data, emptyDir: { sizeLimit: {{ .size }} } }
  {{- end }}
  {{- end }}
