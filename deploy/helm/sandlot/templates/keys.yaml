{{- if not .Values.existingSecret }}
{{- $made := lookup "v1" "Secret" .Release.Namespace "sandlot-keys" }}
apiVersion: v1
kind: Secret
metadata:
  name: sandlot-keys
  {{- include "sandlot.metadata" . | nindent 2 }}
  annotations:
    helm.sh/resource-policy: keep
# Losing the secret key loses all data encrypted with it. `helm template` cannot look up the existing keys, so
# applying the new keys that it generates must fail.
immutable: true
data:
  {{- if $made }}
  {{- toYaml $made.data | nindent 2 }}
  {{- else }}
  SANDLOT_ADMIN_KEY: {{ randAlphaNum 64 | sha256sum | trunc 40 | printf "e2b_%s" | b64enc | quote }}
  SANDLOT_SECRET_KEY: {{ randAlphaNum 64 | b64enc | quote }}
  {{- end }}
{{- end }}
