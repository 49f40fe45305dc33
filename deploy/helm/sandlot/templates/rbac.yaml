apiVersion: v1
kind: ServiceAccount
metadata:
  name: sandlot
  {{- include "sandlot.metadata" . | nindent 2 }}
  {{- with .Values.serviceAccount.annotations }}
  annotations: {{- toYaml . | nindent 4 }}
  {{- end }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: sandlot
  {{- include "sandlot.metadata" . | nindent 2 }}
rules:
  # Sandboxes.
  - apiGroups: [""]
    resources: [persistentvolumeclaims]
    verbs: [get, list, watch, create, update, patch, delete]
  - apiGroups: [""]
    resources: [pods]
    verbs: [get, list, watch, create, patch, delete]
  # All other records, and the agents' tokens.
  - apiGroups: [""]
    resources: [configmaps, secrets]
    verbs: [get, list, watch, create, update, delete]
  # To explain an unbound PVC or a failed mount.
  - apiGroups: [""]
    resources: [events]
    verbs: [list]
  # Membership, leader election and locks.
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    verbs: [get, list, watch, create, update, patch, delete]
  # A sandbox's Pod owns its NetworkPolicy, so the cluster deletes the policy with the Pod.
  - apiGroups: [networking.k8s.io]
    resources: [networkpolicies]
    verbs: [get, create, update]
  {{- if .Values.settings.pod_snapshot_class }}
  - apiGroups: [snapshot.storage.k8s.io]
    resources: [volumesnapshots]
    verbs: [get, list, watch, create, delete]
  {{- end }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: sandlot
  {{- include "sandlot.metadata" . | nindent 2 }}
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: Role
  name: sandlot
subjects:
  - kind: ServiceAccount
    name: sandlot
    namespace: {{ .Release.Namespace | quote }}
