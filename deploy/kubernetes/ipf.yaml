# Three nodes, for Kubernetes 1.30 or later. This file has not been run on a cluster.
# It needs the Secret "ipf", from "ipf-node init", and your own image:
# see docs/guides/deploy.md.

# How the nodes find each other. None is ready until all three have met, so the name
# must list those that are not.
apiVersion: v1
kind: Service
metadata:
  name: ipf-peers
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector:
    app.kubernetes.io/name: ipf
  ports:
    - {name: cluster, port: 7092}
    - {name: gossip-tcp, port: 7093}
    - {name: gossip-udp, port: 7093, protocol: UDP}
---
# Where traffic is judged, by ready nodes only.
apiVersion: v1
kind: Service
metadata:
  name: ipf
spec:
  selector:
    app.kubernetes.io/name: ipf
  ports:
    - {name: proxy, port: 7080}
    - {name: check, port: 7081}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: ipf
spec:
  maxUnavailable: 1
  selector:
    matchLabels:
      app.kubernetes.io/name: ipf
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: ipf
spec:
  serviceName: ipf-peers
  replicas: 3
  podManagementPolicy: Parallel # in order, the first would wait for the second for ever
  minReadySeconds: 10 # a restarted node is ready before it has caught up
  selector:
    matchLabels:
      app.kubernetes.io/name: ipf
  template:
    metadata:
      labels:
        app.kubernetes.io/name: ipf
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false # they would be IPF_ variables
      terminationGracePeriodSeconds: 35 # longer than preStop and --drain-timeout
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        fsGroup: 65532
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile:
          type: RuntimeDefault
      affinity:
        podAntiAffinity:
          requiredDuringSchedulingIgnoredDuringExecution:
            - topologyKey: kubernetes.io/hostname
              labelSelector:
                matchLabels:
                  app.kubernetes.io/name: ipf
      containers:
        - name: ipf-node
          image: ipf:local
          env:
            # Not the pod's name, which at a restart can still resolve to the old address.
            - name: IPF_ADVERTISE
              valueFrom:
                fieldRef: {fieldPath: status.podIP}
            - {name: IPF_JOIN, value: ipf-peers}
            - {name: IPF_BOOTSTRAP_EXPECT, value: "3"}
            # The addresses of your ingress controller or load balancer.
            - {name: IPF_TRUSTED_PROXIES, value: none}
            - {name: IPF_LOG_FORMAT, value: json}
            - name: IPF_CLUSTER_SECRET
              valueFrom:
                secretKeyRef: {name: ipf, key: cluster-secret}
            - name: IPF_ADMIN_TOKEN
              valueFrom:
                secretKeyRef: {name: ipf, key: admin-token}
          ports:
            - {name: proxy, containerPort: 7080}
            - {name: check, containerPort: 7081}
            - {name: cluster, containerPort: 7092}
            - {name: gossip-tcp, containerPort: 7093}
            - {name: gossip-udp, containerPort: 7093, protocol: UDP}
          # Management is on the pod's loopback, out of reach of an httpGet probe.
          # No probe needs a leader, so losing the quorum restarts nothing.
          startupProbe:
            tcpSocket: {port: check}
            periodSeconds: 2
            failureThreshold: 150
          livenessProbe:
            tcpSocket: {port: check}
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            exec:
              command: [ipf-node, healthcheck]
            periodSeconds: 5
            timeoutSeconds: 5
          lifecycle:
            preStop:
              sleep: {seconds: 5} # until the Service has stopped sending requests here
          resources:
            requests: {cpu: 250m, memory: 256Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          volumeMounts:
            - {name: data, mountPath: /data}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - name: tmp
          emptyDir: {}
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 5Gi}
