apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: blindrx
spec:
  serviceName: blindrx
  replicas: 2 # and the same number in BLINDRX_SHARD
  podManagementPolicy: Parallel
  selector:
    matchLabels:
      app.kubernetes.io/name: blindrx
  template:
    metadata:
      labels:
        app.kubernetes.io/name: blindrx
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "8080"
        prometheus.io/path: /metrics
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      terminationGracePeriodSeconds: 10
      securityContext:
        runAsNonRoot: true
        seccompProfile: {type: RuntimeDefault}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              app.kubernetes.io/name: blindrx
      containers:
        - name: blindrx
          image: blindrx
          args: [serve, /etc/blindrx/streams.toml, --watch-config]
          env:
            - name: POD_NAME
              valueFrom:
                fieldRef: {fieldPath: metadata.name}
            - name: BLINDRX_SHARD
              value: $(POD_NAME)/2
          ports:
            - {name: symbols, containerPort: 5556}
            - {name: http, containerPort: 8080}
          # For two inputs; see docs/operations.md. A CPU limit would pause the receiver, so there is none.
          resources:
            requests: {cpu: "1", memory: 768Mi}
            limits: {memory: 1536Mi}
          # /healthz answers while kernels compile, so a slow first start is not killed.
          startupProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 2
            failureThreshold: 60
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            periodSeconds: 5
            timeoutSeconds: 3
          # Longer than the minute for which a stuck worker fails it before the service replaces that worker.
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 20
            timeoutSeconds: 5
            failureThreshold: 6
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: config, mountPath: /etc/blindrx, readOnly: true}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - name: config
          configMap: {name: blindrx}
        - name: tmp
          emptyDir: {sizeLimit: 256Mi}
