{{- /*
The list of peers is kept out of the pod template, so that scaling restarts no pod. A pod reads it when it starts.
It names every pod: new nodes found a cluster only if all that they list answer, and none of those has one.
*/ -}}
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ include "tiergrid.name" . }}-peers
  namespace: {{ quote .Release.Namespace }}
  labels: {{- include "tiergrid.labels" . | nindent 4 }}
data:
  join: {{ include "tiergrid.join" . | quote }}
