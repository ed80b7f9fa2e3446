{{- if .Values.disruptionBudget.enabled -}}
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: {{ include "tiergrid.name" . }}
  namespace: {{ quote .Release.Namespace }}
  labels: {{- include "tiergrid.labels" . | nindent 4 }}
spec:
  maxUnavailable: {{ .Values.disruptionBudget.maxUnavailable }}
  selector:
    matchLabels: {{- include "tiergrid.selector" . | nindent 6 }}
{{- end }}
