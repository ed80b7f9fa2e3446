{{/* The node's container. */}}
{{- define "tiergrid.container" -}}
{{- $scheme := include "tiergrid.scheme" . -}}
{{- $host := print "$(TIERGRID_NAME)." (include "tiergrid.peerDomain" .) -}}
{{- $own := list "name" "data" "listen" "peer_listen" "advertise" "peer_advertise" "join" "storage_roots" "memory.size" "insecure" "tokens" "cluster_secret" "tls_cert" "tls_key" "tls_ca" -}}
name: tiergrid
image: {{ print .Values.image.repository ":" (.Values.image.tag | default .Chart.AppVersion) | quote }}
imagePullPolicy: {{ .Values.image.pullPolicy }}
args:
  - node
  {{- if not .Values.security.enabled }}
  - --insecure
  {{- end }}
  {{- range $setting, $value := .Values.settings }}
  {{- if has $setting $own }}
  {{- fail (printf "settings.%s would have no effect, because the chart sets it: use the chart's own values" $setting) }}
  {{- end }}
  - {{ printf "--set=%s=%s" $setting (toJson $value) | quote }}
  {{- end }}
env:
  - name: TIERGRID_NAME
    valueFrom:
      fieldRef:
        fieldPath: metadata.name
  - name: TIERGRID_DATA
    value: {{ quote .Values.volume.mountPath }}
  - name: TIERGRID_ADVERTISE
    value: {{ $scheme }}://{{ $host }}:7400
  - name: TIERGRID_PEER_ADVERTISE
    value: {{ $host }}:7500
  - name: TIERGRID_JOIN
    valueFrom:
      configMapKeyRef:
        name: {{ include "tiergrid.name" . }}-peers
        key: join
  - name: TIERGRID_MEMORY
    value: {{ include "tiergrid.memory" . }}
  {{- if .Values.centralStorage.enabled }}
  - name: TIERGRID_STORAGE_ROOTS
    value: {{ quote .Values.centralStorage.mountPath }}
  {{- end }}
  {{- if .Values.security.enabled }}
  {{- range $variable, $file := dict "TOKENS" "tokens.toml" "CLUSTER_SECRET" "cluster.secret" "TLS_CERT" "node.pem" "TLS_KEY" "node.key" "TLS_CA" "ca.pem" "TOKEN_FILE" "admin.token" }}
  - name: TIERGRID_{{ $variable }}
    value: /etc/tiergrid/credentials/{{ $file }}
  {{- end }}
  {{- end }}
  {{- /* This and TIERGRID_TOKEN_FILE are for `kubectl exec POD -- tiergrid ...`. */}}
  - name: TIERGRID_URL
    value: {{ $scheme }}://{{ $host }}:7400
  {{- with .Values.env }}
  {{- toYaml . | nindent 2 }}
  {{- end }}
ports:
  - { name: {{ $scheme }}, containerPort: 7400 }
  - { name: peer, containerPort: 7500 }
{{- /* Readiness needs a quorum, so neither of the probes that restart a node may ask for it. */}}
startupProbe:
  httpGet: { path: /healthz, port: {{ $scheme }}, scheme: {{ upper $scheme }} }
  periodSeconds: 2
  timeoutSeconds: 2
  failureThreshold: {{ div .Values.startupSeconds 2 }}
livenessProbe:
  httpGet: { path: /healthz, port: {{ $scheme }}, scheme: {{ upper $scheme }} }
  periodSeconds: 10
  timeoutSeconds: 5
  failureThreshold: 6
{{- /*
The service and a rolling update both go by this one probe. A node that has just started passes it only once its
replicas have caught up, as /readyz asks. From then on it passes for as long as it can serve or pass requests on.
An election can fail it for a moment, which must not empty the service.
*/}}
readinessProbe:
  httpGet: { path: "/trafficz?after=ready", port: {{ $scheme }}, scheme: {{ upper $scheme }} }
  periodSeconds: 3
  timeoutSeconds: 3
  failureThreshold: 4
{{- if semverCompare ">=1.30.0-0" .Capabilities.KubeVersion.Version }}
{{- /* Serves on until the service has stopped sending clients here. */}}
lifecycle:
  preStop:
    sleep: { seconds: 5 }
{{- end }}
resources: {{- toYaml .Values.resources | nindent 2 }}
securityContext: {{- toYaml .Values.securityContext | nindent 2 }}
volumeMounts:
  - name: {{ quote .Values.volume.mountName }}
    mountPath: {{ quote .Values.volume.mountPath }}
  - name: tiergrid-tmp
    mountPath: /tmp
  {{- if .Values.centralStorage.enabled }}
  - name: tiergrid-central
    mountPath: {{ quote .Values.centralStorage.mountPath }}
  {{- end }}
  {{- if .Values.security.enabled }}
  - name: tiergrid-credentials
    mountPath: /etc/tiergrid/credentials
    readOnly: true
  {{- end }}
{{- end }}
