# For clients. The admin port is left out on purpose.
apiVersion: v1
kind: Service
metadata:
  name: ringside
spec:
  selector:
    app.kubernetes.io/name: ringside
  ports:
    - { name: http, port: 80, targetPort: http }
---
# One name for every pod's address. A node turns ready after it has met its peers, so they must be
# listed before they are ready.
apiVersion: v1
kind: Service
metadata:
  name: ringside-peers
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector:
    app.kubernetes.io/name: ringside
  ports:
    - { name: peers, port: 3336, targetPort: peers, protocol: UDP }
