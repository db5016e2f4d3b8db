{{- if .Values.serviceAccount.create }}
---
apiVersion: v1
kind: ServiceAccount
metadata: {{- include "ringside.metadata" (dict "root" . "name" (include "ringside.serviceAccountName" .) "annotations" .Values.serviceAccount.annotations) | nindent 2 }}
automountServiceAccountToken: false
{{- end }}
{{- if and .Values.rbac.create (eq .Values.failureDomain.from "node") }}
{{- $name := printf "%s:%s" .Release.Namespace (include "ringside.fullname" .) }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata: {{- include "ringside.metadata" (dict "root" . "name" $name "isClusterWide" true) | nindent 2 }}
rules:
  - { apiGroups: [""], resources: [nodes], verbs: [get] }
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata: {{- include "ringside.metadata" (dict "root" . "name" $name "isClusterWide" true) | nindent 2 }}
roleRef: { apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: {{ quote $name }} }
subjects:
  - kind: ServiceAccount
    name: {{ include "ringside.serviceAccountName" . }}
    namespace: {{ .Release.Namespace | quote }}
{{- end }}
