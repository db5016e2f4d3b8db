apiVersion: v2
name: ringside
description: A clustered cache for video, images and map tiles
type: application
version: 0.1.0
appVersion: "0.1.0"
kubeVersion: ">=1.31.0-0"
keywords: [cache, cdn, video, tiles]
annotations:
  licenses: MIT
