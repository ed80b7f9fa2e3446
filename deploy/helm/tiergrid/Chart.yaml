apiVersion: v2
name: tiergrid
description: A replicated, tiered data grid for JSON documents
type: application
version: 0.1.1
appVersion: 0.1.1
kubeVersion: ">=1.27.0-0"
