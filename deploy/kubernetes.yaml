apiVersion: apps/v1
kind: Deployment
metadata: { name: portcullis }
spec:
  replicas: 2
  strategy:
    rollingUpdate: { maxUnavailable: 0 }
  selector:
    matchLabels: { app: portcullis }
  template:
    metadata:
      labels: { app: portcullis }
      annotations: { prometheus.io/scrape: "true", prometheus.io/port: "9480" }
    spec:
      automountServiceAccountToken: false
      # Longer than drain_delay and drain_timeout together.
      terminationGracePeriodSeconds: 45
      securityContext:
        runAsNonRoot: true
        seccompProfile: { type: RuntimeDefault }
      containers:
        - name: portcullis
          image: portcullis:0.2.0
          envFrom:
            - secretRef: { name: portcullis }
          ports:
            - { name: http, containerPort: 8080 }
            - { name: admin, containerPort: 9480 }
          livenessProbe:
            httpGet: { path: /healthz, port: admin }
          readinessProbe:
            httpGet: { path: /readyz, port: admin }
            periodSeconds: 2
            failureThreshold: 2
          resources:
            requests: { cpu: 500m, memory: 128Mi }
            limits: { memory: 1Gi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: config, mountPath: /etc/portcullis, readOnly: true }
            - { name: state, mountPath: /var/lib/portcullis }
      volumes:
        - name: state
          emptyDir: {}
        - name: config
          configMap: { name: portcullis }
---
apiVersion: v1
kind: Service
metadata: { name: portcullis }
spec:
  selector: { app: portcullis }
  ports:
    - { name: http, port: 80, targetPort: http }
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata: { name: portcullis }
spec:
  maxUnavailable: 1
  selector:
    matchLabels: { app: portcullis }
