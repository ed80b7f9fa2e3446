# Nodes. Three outlive the loss of one. Drain a node before you lower this. A change restarts no pod.
replicas: 3

image:
  # Where you pushed the image that `make image` builds.
  repository: tiergrid
  # By default the chart's appVersion.
  tag: ""
  pullPolicy: IfNotPresent
  pullSecrets: []

resources:
  requests:
    cpu: "1"
  # Kubernetes requests as much memory as the limit, unless told otherwise.
  limits:
    memory: 2Gi

# A node's memory budget, in per cent of resources.limits.memory. The rest is for the page cache and for peaks.
memoryPercent: 75

# Further settings of a node, by their names in the settings file: {replace_after: 10m, memory.release: true}.
settings: {}
# Further variables, as in a container's `env`.
env: []

# Each node's data directory.
volume:
  # false: an emptyDir, so a pod that is replaced refills from its peers, and the data ends with the last of them.
  enabled: true
  mountName: data
  mountPath: /var/lib/tiergrid
  size: 20Gi
  # null is the cluster's default class, and "" is none.
  storageClass: null
  accessModes: [ReadWriteOnce]
  # Retain or Delete the claims when the release is uninstalled, and when `replicas` is lowered.
  retention:
    whenDeleted: Retain
    whenScaled: Retain

# One claim that all nodes mount as a storage root, for spaces with storage.central.
centralStorage:
  enabled: false
  # A claim of your own, in place of the one that is described below.
  existingClaim: ""
  mountPath: /mnt/central
  size: 100Gi
  storageClass: null
  accessModes: [ReadWriteMany]
  # Retain or Delete the claim when the release is uninstalled.
  retention: Retain

security:
  # false: no TLS and no tokens. Whoever reaches a pod can then read, change and drop everything.
  enabled: true
  # A secret of your own with ca.pem, node.pem, node.key, cluster.secret and tokens.toml. Without one, the chart makes
  # its own at the first install and keeps it. That needs `helm install`: with `helm template` or Argo CD, give one.
  existingSecret: ""
  # The tokens in the chart's own secret. Each is there as NAME.token. A token may have `spaces`.
  # `kubectl exec POD -- tiergrid ...` uses the one named admin.
  tokens:
    - name: admin
      role: admin
  # Further DNS names for the chart's own certificate, such as a load balancer's.
  hosts: []

# Where clients connect. It leads to the nodes that can serve.
service:
  type: ClusterIP
  port: 7400
  annotations: {}
clusterDomain: cluster.local

# required: no two pods share a topologyKey. preferred: they may if there is no other room, as on a laptop.
antiAffinity:
  mode: required
  topologyKey: kubernetes.io/hostname
nodeAffinity: {}
nodeSelector: {}
tolerations: []
topologySpreadConstraints: []
priorityClassName: ""

disruptionBudget:
  enabled: true
  maxUnavailable: 1

# A node that is stopped hands its primaries over and flushes its stores.
terminationGracePeriodSeconds: 120
# How long a node may take to open its log and answer, before it is started again.
startupSeconds: 600

podAnnotations: {}
podLabels: {}
podSecurityContext:
  runAsNonRoot: true
  runAsUser: 65532
  runAsGroup: 65532
  # Lets the node write its volumes and read its secret.
  fsGroup: 65532
  fsGroupChangePolicy: OnRootMismatch
  seccompProfile:
    type: RuntimeDefault
securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities:
    drop: [ALL]
