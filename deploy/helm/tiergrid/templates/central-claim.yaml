{{- if and .Values.centralStorage.enabled (not .Values.centralStorage.existingClaim) -}}
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: {{ include "tiergrid.name" . }}-central
  namespace: {{ quote .Release.Namespace }}
  labels: {{- include "tiergrid.labels" . | nindent 4 }}
  {{- if eq .Values.centralStorage.retention "Retain" }}
  annotations:
    helm.sh/resource-policy: keep
  {{- end }}
spec: {{- include "tiergrid.claim" .Values.centralStorage | nindent 2 }}
{{- end }}
