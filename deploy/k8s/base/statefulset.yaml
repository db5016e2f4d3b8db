apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: ringside
spec:
  replicas: 3
  serviceName: ringside-peers
  # No node needs another to start, so one that is stuck must not hold up the rest. Updates still
  # replace one pod at a time.
  podManagementPolicy: Parallel
  # Load balancers take up a pod that is back before the next one goes. Some Kubernetes releases
  # ignore this under Parallel; drain_delay then has to cover their lag alone.
  minReadySeconds: 10
  selector:
    matchLabels:
      app.kubernetes.io/name: ringside
  template:
    metadata:
      labels:
        app.kubernetes.io/name: ringside
    spec:
      # drain_delay, drain_timeout, and time to hand over the last fills and save the index.
      terminationGracePeriodSeconds: 45
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        fsGroup: 65532
        # Otherwise each start waits for a walk over every chunk file.
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile:
          type: RuntimeDefault
      # Without a failure domain, two pods on one machine may hold both copies of an object.
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              app.kubernetes.io/name: ringside
        - topologyKey: topology.kubernetes.io/zone
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              app.kubernetes.io/name: ringside
      containers:
        - name: ringside
          image: ringside
          args: [serve, --config, /etc/ringside/ringside.toml]
          # The settings that must agree with these manifests. They override the config file.
          env:
            - name: RINGSIDE__NODE__NAME
              valueFrom:
                fieldRef:
                  fieldPath: metadata.name
            - name: RINGSIDE__NODE__DATA_DIR
              value: /var/lib/ringside
            # Longer than the readiness probe takes to fail and the endpoints take to follow.
            - name: RINGSIDE__NODE__DRAIN_DELAY
              value: 10s
            - name: RINGSIDE__NODE__DRAIN_TIMEOUT
              value: 20s
            - name: RINGSIDE__HTTP__LISTEN
              value: 0.0.0.0:3334
            - name: RINGSIDE__ADMIN__LISTEN
              value: 0.0.0.0:3335
            - name: RINGSIDE__ADMIN__SECRET_FILE
              value: /etc/ringside-secrets/admin-secret
            - name: RINGSIDE__CLUSTER__LISTEN
              value: 0.0.0.0:3336
            - name: RINGSIDE__CLUSTER__PEERS
              value: ringside-peers:3336
            - name: RINGSIDE__CLUSTER__SECRET_FILE
              value: /etc/ringside-secrets/cluster-secret
            # Runs from SIGTERM, so it covers draining, pulling an image and moving a volume.
            - name: RINGSIDE__CLUSTER__LEAVE_GRACE
              value: 5m
            # Longer than cluster DNS caches an answer.
            - name: RINGSIDE__CLUSTER__JOIN_TIMEOUT
              value: 45s
            # Kubernetes 1.35 and later copy this label from the node. Before that there are no domains.
            - name: RINGSIDE__CLUSTER__FAILURE_DOMAIN
              valueFrom:
                fieldRef:
                  fieldPath: metadata.labels['topology.kubernetes.io/zone']
          ports:
            - { name: http, containerPort: 3334 }
            - { name: admin, containerPort: 3335 }
            - { name: peers, containerPort: 3336, protocol: UDP }
          # Nothing answers until the index is loaded. This allows ten minutes.
          startupProbe:
            httpGet: { path: /healthz, port: admin }
            periodSeconds: 2
            timeoutSeconds: 2
            failureThreshold: 300
          readinessProbe:
            httpGet: { path: /readyz, port: admin }
            periodSeconds: 2
            timeoutSeconds: 2
            failureThreshold: 2
          livenessProbe:
            httpGet: { path: /healthz, port: admin }
            periodSeconds: 10
            timeoutSeconds: 5
            failureThreshold: 6
          # The page cache counts against the memory limit, and is what keeps video in RAM. The CPU
          # limit sets node.workers.
          resources:
            requests: { cpu: 250m, memory: 2Gi }
            limits: { cpu: "2", memory: 2Gi }
          securityContext:
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities:
              drop: [ALL]
          volumeMounts:
            - { name: data, mountPath: /var/lib/ringside }
            - { name: config, mountPath: /etc/ringside, readOnly: true }
            - { name: secrets, mountPath: /etc/ringside-secrets, readOnly: true }
      volumes:
        - name: config
          configMap:
            name: ringside
        - name: secrets
          secret:
            secretName: ringside
            defaultMode: 288 # 0440: readable through fsGroup
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests:
            storage: 50Gi
