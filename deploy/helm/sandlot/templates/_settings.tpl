{{/* The server's TOML file. Strings, numbers and lists have the same syntax in JSON and TOML. */}}
{{- define "sandlot.settings" -}}
{{- $own := dict "backend" "kubernetes" "namespace" .Release.Namespace -}}
{{- $host := ternary "[::]" "0.0.0.0" .Values.ipv6 -}}
{{- $listen := list (print $host ":7070") -}}
{{- $taken := list 7070 7071 7072 17070 -}}
{{- range $api, $port := .Values.service.apiPorts -}}
  {{- if has (int $port) $taken -}}
    {{- fail (printf "service.apiPorts.%s: port %d is taken. Choose another." $api (int $port)) -}}
  {{- end -}}
  {{- $taken = append $taken (int $port) -}}
  {{- $listen = append $listen (printf "%s:%d=%s" $host (int $port) $api) -}}
{{- end -}}
{{- $_ := merge $own (dict "listen" $listen "preview_listen" (print $host ":17070") "replica_listen" (print $host ":7071")) -}}
{{- $_ = merge $own (dict "data_dir" "/scratch/data" "cache_dir" "/scratch/cache" "pod_witness_port" 7072) -}}
{{- $_ = set $own "pod_kit_image" (include "sandlot.image" (list . "kit")) -}}
{{- $_ = set $own "pod_base_image" (include "sandlot.image" (list . "base")) -}}
{{- if .Values.tlsSecret -}}
  {{- $_ = merge $own (dict "tls_cert" "/etc/sandlot/tls/tls.crt" "tls_key" "/etc/sandlot/tls/tls.key") -}}
{{- end -}}

{{/* These are derived from other values, unless `settings` overrides them. */}}
{{- $settings := dict -}}
{{- with .Values.images.pullSecrets -}}
  {{- $_ = set $settings "pod_pull_secrets" . -}}
{{- end -}}
{{- with .Values.ingress.previewHost -}}
  {{- $scheme := ternary "http" "https" (empty $.Values.ingress.previewTlsSecret) -}}
  {{- $_ = set $settings "preview_url" (printf "%s://%s" $scheme (trimPrefix "*." .)) -}}
  {{- if hasPrefix "*." . -}}
    {{- $_ = set $settings "preview_domain" (trimPrefix "*." .) -}}
  {{- end -}}
{{- end -}}

{{- $elsewhere := dict
  "admin_key" "secretSettings" "jwt_secret" "secretSettings" "quota_token" "secretSettings" "secret_key" "existingSecret"
  "upstream_proxy" "env"
  "listen" "service" "preview_listen" "service" "tls_cert" "tlsSecret" "tls_key" "tlsSecret"
  "pod_kit_image" "images" "pod_base_image" "images" -}}
{{- range $name, $value := .Values.settings -}}
  {{- if hasKey $elsewhere $name -}}
    {{- fail (printf "settings.%s: use the value %s instead." $name (get $elsewhere $name)) -}}
  {{- else if or (hasKey $own $name) (has $name (list "kubeconfig" "replica_address")) -}}
    {{- fail (printf "settings.%s: the chart decides this one. Remove it." $name) -}}
  {{- else if not (kindIs "invalid" $value) -}}
    {{- $_ = set $settings $name $value -}}
  {{- end -}}
{{- end -}}

{{- range $name, $value := merge $own $settings }}
{{ $name }} = {{ toJson $value }}
{{- end }}
{{- end -}}
