{{- /* Whatever the cluster already has is kept: nodes with other credentials could not talk to those that still run. */ -}}
{{- if and .Values.security.enabled (not .Values.security.existingSecret) -}}
{{- $name := include "tiergrid.name" . -}}
{{- $oldAuthority := (lookup "v1" "Secret" .Release.Namespace (print $name "-authority")).data -}}
{{- $old := lookup "v1" "Secret" .Release.Namespace (include "tiergrid.secret" .) -}}
{{- $kept := $old.data | default dict -}}
{{- $hosts := include "tiergrid.hosts" . -}}
{{- $days := 3650 -}}

{{- $authority := dict -}}
{{- if $oldAuthority -}}
{{- $authority = buildCustomCert (get $oldAuthority "ca.pem") (get $oldAuthority "ca.key") -}}
{{- else if $kept -}}
{{- fail (printf "the secret %s-authority is gone: put it back, or set security.existingSecret=%s" $name (include "tiergrid.secret" .)) -}}
{{- else -}}
{{- $authority = genCA (print $name " authority") $days -}}
{{- end -}}

{{- $data := dict "ca.pem" (b64enc $authority.Cert) "cluster.secret" (get $kept "cluster.secret" | default (randAlphaNum 48 | b64enc)) -}}
{{- if eq $hosts (dig "metadata" "annotations" "tiergrid/hosts" "" $old) -}}
{{- $data = merge $data (pick $kept "node.pem" "node.key") -}}
{{- else -}}
{{- $node := genSignedCert $name (list "127.0.0.1") (splitList "," $hosts | toJson | fromJsonArray) $days $authority -}}
{{- $data = merge $data (dict "node.pem" (b64enc $node.Cert) "node.key" (b64enc $node.Key)) -}}
{{- end -}}

{{- $tokens := "" -}}
{{- range .Values.security.tokens -}}
{{- $file := print .name ".token" -}}
{{- if hasKey $data $file -}}
{{- fail (printf "two of security.tokens are named %s: rename one" .name) -}}
{{- end -}}
{{- $secret := get $kept $file | b64dec | default (randAlphaNum 48) -}}
{{- $data = set $data $file (b64enc $secret) -}}
{{- $tokens = printf "%s[[token]]\nname = %q\nsecret = %q\nrole = %q\n" $tokens .name $secret .role -}}
{{- with .spaces -}}
{{- $tokens = printf "%sspaces = %s\n" $tokens (toJson .) -}}
{{- end -}}
{{- end -}}

apiVersion: v1
kind: Secret
metadata:
  name: {{ include "tiergrid.secret" . }}
  namespace: {{ quote .Release.Namespace }}
  labels: {{- include "tiergrid.labels" . | nindent 4 }}
  annotations:
    helm.sh/resource-policy: keep
    tiergrid/hosts: {{ quote $hosts }}
data: {{- set $data "tokens.toml" (b64enc $tokens) | toYaml | nindent 2 }}
---
{{- /* Apart, so that no pod has the authority's key. */}}
apiVersion: v1
kind: Secret
metadata:
  name: {{ $name }}-authority
  namespace: {{ quote .Release.Namespace }}
  labels: {{- include "tiergrid.labels" . | nindent 4 }}
  annotations:
    helm.sh/resource-policy: keep
data:
  ca.pem: {{ b64enc $authority.Cert }}
  ca.key: {{ b64enc $authority.Key }}
{{- end }}
