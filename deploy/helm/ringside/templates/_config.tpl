{{/* The values' config, with what follows from the other values, as JSON. */}}
{{- define "ringside.config" -}}
{{- $implied := dict "zones" (dict "default" (dict "size" (include "ringside.zoneSize" .Values.persistence.size))) }}
{{- if or .Values.origin (not (or .Values.config.sites (dig "cluster" "directory_layers" false .Values.config))) }}
{{- $site := dict "kind" "http" "origins" (list (default "http://origin" .Values.origin)) }}
{{- $_ := set $implied "sites" (dict "media" $site) }}
{{- end }}
{{- if .Values.tls.existingSecret }}
{{- $files := dict "cert_file" "/etc/ringside-tls/tls.crt" "key_file" "/etc/ringside-tls/tls.key" }}
{{- $_ := set $implied "http" (dict "tls_listen" (list "0.0.0.0:3443") "certificates" (list $files)) }}
{{- end }}
{{- mergeOverwrite $implied (deepCopy .Values.config) | toJson }}
{{- end }}

{{/* Nine tenths of a volume, which leaves room for the index. */}}
{{- define "ringside.zoneSize" -}}
{{- $units := dict "M" 1e6 "G" 1e9 "T" 1e12 "Mi" 1048576 "Gi" 1073741824 "Ti" 1099511627776 }}
{{- $bytes := mulf (regexFind "^[0-9.]+" .) (get $units (regexFind "[A-Za-z]+$" .)) }}
{{- div (mulf $bytes 0.9 | int64) 1048576 }}MiB
{{- end }}

{{/* Helm's own toToml writes every number of a values file as a fraction, which a count may not be. */}}
{{- define "ringside.toml" -}}
{{- $plain := dict }}
{{- range $key, $value := .table }}
{{- if not (or (kindIs "map" $value) (kindIs "invalid" $value)) }}{{ $_ := set $plain $key $value }}{{ end }}
{{- end }}
{{- if and .path (or $plain (not .table)) }}
[{{ join "." .path }}]
{{- range $key, $value := $plain }}
{{ include "ringside.tomlKey" $key }} = {{ include "ringside.tomlValue" $value }}
{{- end }}
{{ end }}
{{- range $key, $value := .table }}
{{- if kindIs "map" $value }}
{{- include "ringside.toml" (dict "table" $value "path" (append $.path (include "ringside.tomlKey" $key))) }}
{{- end }}
{{- end }}
{{- end }}

{{- define "ringside.tomlKey" -}}
{{ ternary . (toRawJson .) (regexMatch "^[A-Za-z0-9_-]+$" .) }}
{{- end }}

{{- define "ringside.tomlValue" -}}
{{- $parts := list }}
{{- if kindIs "map" . }}
{{- range $key, $value := . }}
{{- $parts = append $parts (printf "%s = %s" (include "ringside.tomlKey" $key) (include "ringside.tomlValue" $value)) }}
{{- end }}
{{- printf "{ %s }" (join ", " $parts) }}
{{- else if kindIs "slice" . }}
{{- range . }}{{ $parts = append $parts (include "ringside.tomlValue" .) }}{{ end }}
{{- printf "[%s]" (join ", " $parts) }}
{{- else }}
{{- toRawJson . }}
{{- end }}
{{- end }}
