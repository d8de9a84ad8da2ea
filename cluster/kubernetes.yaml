# A Dask cluster for the Dask Kubernetes operator, and a driver that runs a study on it.
#
# Build cluster/Dockerfile, push it to your registry, and put its name in the three `image` lines.
# Put your bucket in the driver's --out. Then:
#   kubectl create secret generic mcstudy-store \
#       --from-literal=AWS_ACCESS_KEY_ID=... --from-literal=AWS_SECRET_ACCESS_KEY=...
#   kubectl create configmap mcstudy-study --from-file=study.toml
#   kubectl apply --filename cluster/kubernetes.yaml
#   kubectl logs --follow job/mcstudy-driver
#   kubectl scale daskworkergroup mcstudy-default --replicas 8
#   kubectl delete --filename cluster/kubernetes.yaml
#
# Dask runs any code that it is sent, and there is no TLS here. The network policy at the end keeps
# other pods away, provided that your cluster enforces such policies.
apiVersion: kubernetes.dask.org/v1
kind: DaskCluster
metadata:
  name: mcstudy
spec:
  scheduler:
    spec:
      containers:
        - name: scheduler
          image: mcstudy:0.2.0
          args: [dask, scheduler, --no-dashboard]
          env:
            # The operator retires workers through this API. Its other way needs the operator's own
            # version of Dask, and failing that it deletes pods whether or not they are at work.
            - name: DASK_DISTRIBUTED__SCHEDULER__HTTP__ROUTES
              value: '["distributed.http.health", "distributed.http.scheduler.api"]'
          ports:
            - {name: tcp-comm, containerPort: 8786, protocol: TCP}
            - {name: http-dashboard, containerPort: 8787, protocol: TCP}
          readinessProbe:
            httpGet: {path: /health, port: http-dashboard}
          resources:
            requests: {cpu: "1", memory: 2Gi}
    service:
      type: ClusterIP
      selector:
        dask.org/cluster-name: mcstudy
        dask.org/component: scheduler
      ports:
        - {name: tcp-comm, port: 8786, targetPort: tcp-comm, protocol: TCP}
        - {name: http-dashboard, port: 8787, targetPort: http-dashboard, protocol: TCP}
  worker:
    replicas: 32
    spec:
      containers:
        - name: worker
          image: mcstudy:0.2.0
          # The operator supplies the name and the scheduler's address. Keep to one worker in a pod:
          # to scale down it deletes what has a retired worker's name, which --nworkers would change.
          args: [dask, worker, --name, $(DASK_WORKER_NAME), --nthreads, "1"]
          envFrom:
            - secretRef: {name: mcstudy-store}
          resources:
            requests: {cpu: "1", memory: 1Gi}
---
apiVersion: batch/v1
kind: Job
metadata:
  name: mcstudy-driver
spec:
  # A driver that is evicted, or that starts before the scheduler, starts again and resumes.
  backoffLimit: 6
  template:
    metadata:
      labels:
        app.kubernetes.io/name: mcstudy-driver
    spec:
      restartPolicy: OnFailure
      containers:
        - name: driver
          image: mcstudy:0.2.0
          args:
            - mcstudy
            - run
            - /study/study.toml
            - --out=s3://your-bucket/study.zarr
            - --scheduler=tcp://mcstudy-scheduler:8786
          envFrom:
            - secretRef: {name: mcstudy-store}
          volumeMounts:
            - {name: study, mountPath: /study}
          resources:
            requests: {cpu: "1", memory: 1Gi}
      volumes:
        - name: study
          configMap: {name: mcstudy-study}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: mcstudy
spec:
  podSelector:
    matchLabels: {dask.org/cluster-name: mcstudy}
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels: {dask.org/cluster-name: mcstudy}
        - podSelector:
            matchLabels: {app.kubernetes.io/name: mcstudy-driver}
        # The operator, which asks the scheduler to retire workers.
        - namespaceSelector:
            matchLabels: {kubernetes.io/metadata.name: dask-operator}
