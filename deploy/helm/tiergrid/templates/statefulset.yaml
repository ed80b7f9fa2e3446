{{- $name := include "tiergrid.name" . -}}
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: {{ $name }}
  namespace: {{ quote .Release.Namespace }}
  labels: {{- include "tiergrid.labels" . | nindent 4 }}
spec:
  serviceName: {{ $name }}-peers
  replicas: {{ .Values.replicas }}
  {{- /* No node is ready without its peers, so none may wait for another. Updates still go one at a time. */}}
  podManagementPolicy: Parallel
  updateStrategy:
    type: RollingUpdate
  minReadySeconds: 10
  selector:
    matchLabels: {{- include "tiergrid.selector" . | nindent 6 }}
  template:
    metadata:
      labels: {{- merge (include "tiergrid.selector" . | fromYaml) .Values.podLabels | toYaml | nindent 8 }}
      {{- with .Values.podAnnotations }}
      annotations: {{- toYaml . | nindent 8 }}
      {{- end }}
    spec:
      automountServiceAccountToken: false
      {{- /* A service named tiergrid-memory would else set variables that the node takes for its own. */}}
      enableServiceLinks: false
      terminationGracePeriodSeconds: {{ .Values.terminationGracePeriodSeconds }}
      securityContext: {{- toYaml .Values.podSecurityContext | nindent 8 }}
      affinity:
        {{- $term := dict "topologyKey" .Values.antiAffinity.topologyKey "labelSelector" (dict "matchLabels" (include "tiergrid.selector" . | fromYaml)) }}
        podAntiAffinity:
          {{- if eq .Values.antiAffinity.mode "required" }}
          requiredDuringSchedulingIgnoredDuringExecution: {{- list $term | toYaml | nindent 12 }}
          {{- else }}
          preferredDuringSchedulingIgnoredDuringExecution:
            - weight: 100
              podAffinityTerm: {{- toYaml $term | nindent 16 }}
          {{- end }}
        {{- with .Values.nodeAffinity }}
        nodeAffinity: {{- toYaml . | nindent 10 }}
        {{- end }}
      {{- range $field, $value := pick .Values "nodeSelector" "tolerations" "topologySpreadConstraints" "priorityClassName" }}
      {{- with $value }}
      {{ $field }}: {{- toYaml . | nindent 8 }}
      {{- end }}
      {{- end }}
      {{- with .Values.image.pullSecrets }}
      imagePullSecrets:
        {{- range . }}
        - name: {{ quote . }}
        {{- end }}
      {{- end }}
      containers:
        - {{ include "tiergrid.container" . | indent 10 | trim }}
      volumes:
        - name: tiergrid-tmp
          emptyDir: {}
        {{- if not .Values.volume.enabled }}
        - name: {{ quote .Values.volume.mountName }}
          emptyDir: {}
        {{- end }}
        {{- if .Values.centralStorage.enabled }}
        - name: tiergrid-central
          persistentVolumeClaim:
            claimName: {{ .Values.centralStorage.existingClaim | default (print $name "-central") | quote }}
        {{- end }}
        {{- if .Values.security.enabled }}
        - name: tiergrid-credentials
          secret:
            secretName: {{ include "tiergrid.secret" . | quote }}
            {{- /* 0440 */}}
            defaultMode: 288
        {{- end }}
  {{- if .Values.volume.enabled }}
  persistentVolumeClaimRetentionPolicy: {{- toYaml .Values.volume.retention | nindent 4 }}
  volumeClaimTemplates:
    - metadata:
        name: {{ quote .Values.volume.mountName }}
      spec: {{- include "tiergrid.claim" .Values.volume | nindent 8 }}
  {{- end }}
