{{/*
Objects are named "sandlot" whatever the release is called. The namespace is the store, so a second release in it
would share the first one's sandboxes under other keys. With one name, Helm refuses it.
*/}}

{{- define "sandlot.selector" -}}
app.kubernetes.io/name: sandlot
app.kubernetes.io/component: server
{{- end -}}

{{- define "sandlot.metadata" -}}
namespace: {{ .Release.Namespace | quote }}
labels:
  {{- include "sandlot.selector" . | nindent 2 }}
  app.kubernetes.io/instance: {{ .Release.Name | quote }}
  app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
  app.kubernetes.io/managed-by: {{ .Release.Service }}
{{- end -}}

{{/* Takes a list: the root context, and "server", "kit" or "base". */}}
{{- define "sandlot.image" -}}
{{- $root := first . -}}
{{- $images := $root.Values.images -}}
{{- if get $images (last .) -}}
{{- get $images (last .) -}}
{{- else -}}
{{- $repository := required "Set images.repository to where you pushed the images server, kit and base." $images.repository -}}
{{- $tag := $images.tag | default $root.Chart.AppVersion | toJson | trimAll "\"" -}}
{{- printf "%s/%s:%s" (trimSuffix "/" $repository) (last .) $tag -}}
{{- end -}}
{{- end -}}

{{/* The ports that clients use, by name, as the replicas listen on them. */}}
{{- define "sandlot.ports" -}}
api: 7070
previews: 17070
{{- range $api, $port := .Values.service.apiPorts }}
api-{{ $api }}: {{ int $port }}
{{- end }}
{{- end -}}
