# docs/guides/kubernetes.md says what each value does.

images:
  # Where you pushed server, kit and base, such as registry.example.com/sandlot.
  repository: ""
  # By default the chart's appVersion.
  tag: ""
  # A full image reference, instead of REPOSITORY/NAME:TAG.
  server: ""
  kit: ""
  base: ""
  pullPolicy: IfNotPresent
  pullSecrets: []

replicas: 2
# Set to true if a Pod's primary address is IPv6.
ipv6: false

# Any of the server's settings, such as pool_size or pod_runtime_class.
settings: {}
# Settings to store in a Secret: jwt_secret, quota_token, admin_key.
secretSettings: {}
# Your own Secret with SANDLOT_ADMIN_KEY and SANDLOT_SECRET_KEY. By default the chart generates the keys once.
existingSecret: ""
# A kubernetes.io/tls Secret. If set, the replicas serve HTTPS.
tlsSecret: ""

service:
  type: ClusterIP
  annotations: {}
  port: 7070
  previewPort: 17070
  # Extra ports that each serve one API at their root, such as sandboxd: 9090.
  apiPorts: {}

ingress:
  # Set a host to create the Ingress.
  host: ""
  # A name for previews by path, or *.DOMAIN for previews by host.
  previewHost: ""
  className: ""
  annotations: {}
  tlsSecret: ""
  previewTlsSecret: ""

networkPolicy:
  enabled: true
  # The peers that may reach the API and previews. If empty, all may.
  from: []

disruptionBudget:
  enabled: true

serviceAccount:
  annotations: {}

# The rest is for the replicas' Pods. For sandboxes' Pods, see the pod_* settings.
resources:
  requests:
    cpu: 250m
    memory: 256Mi
  limits:
    memory: 1Gi
scratchSize: 8Gi
terminationGracePeriodSeconds: 60
podSecurityContext:
  runAsNonRoot: true
  seccompProfile:
    type: RuntimeDefault
podAnnotations: {}
podLabels: {}
priorityClassName: ""
nodeSelector: {}
tolerations: []
affinity: {}
env: []
volumes: []
volumeMounts: []
