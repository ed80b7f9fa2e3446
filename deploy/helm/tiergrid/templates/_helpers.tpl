{{/* Short enough for the pod names and revision labels that Kubernetes makes of it. */}}
{{- define "tiergrid.name" -}}
{{- $name := ternary .Release.Name (print .Release.Name "-tiergrid") (contains "tiergrid" .Release.Name) -}}
{{- if or (gt (len $name) 52) (not (regexMatch "^[a-z][a-z0-9-]*$" $name)) -}}
{{- fail (printf "%s cannot name a StatefulSet and its services: choose a release name of at most 43 letters, digits and hyphens that starts with a letter" $name) -}}
{{- end -}}
{{- $name -}}
{{- end }}

{{- define "tiergrid.selector" -}}
app.kubernetes.io/name: tiergrid
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end }}

{{- define "tiergrid.labels" -}}
{{ include "tiergrid.selector" . }}
app.kubernetes.io/managed-by: {{ .Release.Service }}
helm.sh/chart: {{ .Chart.Name }}-{{ .Chart.Version }}
{{- end }}

{{/* Each pod has a DNS name beneath this, whatever its address. */}}
{{- define "tiergrid.peerDomain" -}}
{{ include "tiergrid.name" . }}-peers.{{ .Release.Namespace }}.svc.{{ .Values.clusterDomain }}
{{- end }}

{{- define "tiergrid.join" -}}
{{- range $index := until (int .Values.replicas) -}}
{{ if $index }},{{ end }}{{ include "tiergrid.name" $ }}-{{ $index }}.{{ include "tiergrid.peerDomain" $ }}:7500
{{- end -}}
{{- end }}

{{- define "tiergrid.scheme" -}}
{{ ternary "https" "http" .Values.security.enabled }}
{{- end }}

{{- define "tiergrid.secret" -}}
{{ .Values.security.existingSecret | default (print (include "tiergrid.name" .) "-credentials") }}
{{- end }}

{{/* The DNS names in the chart's own certificate, with commas between them. */}}
{{- define "tiergrid.hosts" -}}
{{- $name := include "tiergrid.name" . -}}
{{- $service := print $name "." .Release.Namespace -}}
{{- $own := list "localhost" $name $service (print $service ".svc") (print $service ".svc." .Values.clusterDomain) -}}
{{ concat $own (list (print "*." (include "tiergrid.peerDomain" .))) .Values.security.hosts | join "," }}
{{- end }}

{{/* The node's budget: memoryPercent of the container's limit, in MiB. */}}
{{- define "tiergrid.memory" -}}
{{- $limit := dig "limits" "memory" "" .Values.resources | required "set resources.limits.memory: a node's budget is taken from it" | toString -}}
{{- $unit := regexFind "[A-Za-z]*$" $limit -}}
{{- $units := dict "" 1 "k" 1e3 "M" 1e6 "G" 1e9 "T" 1e12 "Ki" 1024 "Mi" 1048576 "Gi" 1073741824 "Ti" 1099511627776 -}}
{{- $bytes := mulf (trimSuffix $unit $limit | float64) (get $units $unit | default 0) -}}
{{- $mebibytes := divf (mulf $bytes .Values.memoryPercent) 100 1048576 | floor | int64 -}}
{{- if lt $mebibytes 64 -}}
{{- fail (printf "%v%% of resources.limits.memory, %s, is under the 64Mi that a node needs: give a limit such as 2Gi" .Values.memoryPercent $limit) -}}
{{- end -}}
{{ $mebibytes }}m
{{- end }}

{{/* The spec of a claim, from the `volume` or `centralStorage` block. */}}
{{- define "tiergrid.claim" -}}
accessModes: {{ toJson .accessModes }}
{{- if kindIs "string" .storageClass }}
storageClassName: {{ quote .storageClass }}
{{- end }}
resources:
  requests:
    storage: {{ quote .size }}
{{- end }}
