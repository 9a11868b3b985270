# A StatefulSet gives each node a name and a disk that outlast its pod. The disk holds the purges
# that the node has taken and not yet published.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: minibar
spec:
  serviceName: minibar-admin
  replicas: 3
  podManagementPolicy: Parallel
  selector:
    matchLabels: {app: minibar}
  template:
    metadata:
      labels: {app: minibar}
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "9090"
    spec:
      # `limits.stop_delay`, a minute for requests under way, and time to leave the fleet.
      terminationGracePeriodSeconds: 80
      automountServiceAccountToken: false
      # These would set variables such as MINIBAR_ADMIN_PORT, which nothing here needs.
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app: minibar}
      containers:
        - name: minibar
          image: minibar:0.1.0      # build it from the Dockerfile, and name your registry here
          args: [run, --config, /etc/minibar/minibar.yaml]
          env:
            - name: POD_NAME
              valueFrom:
                fieldRef: {fieldPath: metadata.name}
            # For commands such as `kubectl exec minibar-0 -- minibar stats`.
            - name: MINIBAR_ADMIN_TOKEN
              valueFrom:
                secretKeyRef: {name: minibar, key: admin-token}
          ports:
            - {name: proxy, containerPort: 8080}
            - {name: admin, containerPort: 9090}
          # No probe depends on Redis or on a supplier.
          startupProbe:
            httpGet: {path: /healthz, port: admin}
            periodSeconds: 1
            failureThreshold: 60
          readinessProbe:
            httpGet: {path: /readyz, port: admin}
            periodSeconds: 2
            failureThreshold: 2
          livenessProbe:
            httpGet: {path: /healthz, port: admin}
            periodSeconds: 10
            timeoutSeconds: 3
          # The memory covers 1.3 times `l1.max_size`, and `limits.buffers`.
          resources:
            requests: {cpu: "1", memory: 768Mi}
            limits: {memory: 768Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: config, mountPath: /etc/minibar, readOnly: true}
            - {name: secrets, mountPath: /run/secrets/minibar, readOnly: true}
            - {name: state, mountPath: /var/lib/minibar}
      volumes:
        - name: config
          configMap: {name: minibar}
        - name: secrets
          secret: {secretName: minibar, defaultMode: 288}     # 0440
  volumeClaimTemplates:
    - metadata: {name: state}
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 1Gi}
