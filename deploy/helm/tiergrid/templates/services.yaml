{{- $name := include "tiergrid.name" . -}}
{{- $scheme := include "tiergrid.scheme" . -}}
apiVersion: v1
kind: Service
metadata:
  name: {{ $name }}-peers
  namespace: {{ quote .Release.Namespace }}
  labels: {{- include "tiergrid.labels" . | nindent 4 }}
spec:
  clusterIP: None
  {{- /* Nodes must find each other to become ready, and to hand over while they stop. */}}
  publishNotReadyAddresses: true
  selector: {{- include "tiergrid.selector" . | nindent 4 }}
  ports:
    - { name: {{ $scheme }}, port: 7400 }
    - { name: peer, port: 7500 }
---
apiVersion: v1
kind: Service
metadata:
  name: {{ $name }}
  namespace: {{ quote .Release.Namespace }}
  labels: {{- include "tiergrid.labels" . | nindent 4 }}
  {{- with .Values.service.annotations }}
  annotations: {{- toYaml . | nindent 4 }}
  {{- end }}
spec:
  type: {{ .Values.service.type }}
  selector: {{- include "tiergrid.selector" . | nindent 4 }}
  ports:
    - { name: {{ $scheme }}, port: {{ .Values.service.port }}, targetPort: {{ $scheme }} }
