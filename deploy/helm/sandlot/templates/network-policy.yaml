{{- /* For the replicas. The server makes the sandboxes' policies itself. */}}
{{- if .Values.networkPolicy.enabled }}
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: sandlot-replicas
  {{- include "sandlot.metadata" . | nindent 2 }}
spec:
  podSelector:
    matchLabels: {{- include "sandlot.selector" . | nindent 6 }}
  policyTypes: [Ingress]
  ingress:
    - ports:
        - port: 7071
      from:
        - podSelector:
            matchLabels: {{- include "sandlot.selector" . | nindent 14 }}
    # A new sandbox checks that NetworkPolicy is enforced by failing to reach this port, which serves nothing.
    # It must be open here, or the check would always pass.
    - ports:
        - port: 7072
    - ports:
        {{- range include "sandlot.ports" . | fromYaml }}
        - port: {{ int . }}
        {{- end }}
      {{- with .Values.networkPolicy.from }}
      from: {{- toYaml . | nindent 8 }}
      {{- end }}
{{- else if .Values.networkPolicy.from }}
{{- fail "networkPolicy.from needs networkPolicy.enabled." }}
{{- end }}
