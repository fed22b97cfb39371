# An autoscaling Ray cluster on Kubernetes (KubeRay 1.6 or later), and the nightly job on it. See cluster.md.
apiVersion: v1
kind: ConfigMap
metadata:
  name: nightcast
data:
  nightcast.yaml: |
    name: stores
    data: {path: "s3://my-bucket/history/", id: store, time: day, targets: [sales]}
    horizon: 14
    output: s3://my-bucket/forecasts/
    tracking_uri: http://mlflow:5000  # started as cluster.md shows, with a login
  # Tells Nightcast which workers the autoscaler can add. Keep it true to workerGroupSpecs.
  ray_bootstrap_config.yaml: |
    provider: {type: kuberay}
    max_workers: 8
    available_node_types:
      cpu: {max_workers: 4, resources: {CPU: 15}}
      gpu: {max_workers: 4, resources: {CPU: 7, GPU: 1}}
---
apiVersion: ray.io/v1
kind: RayCluster
metadata:
  name: nightcast
spec:
  rayVersion: 2.61.0
  enableInTreeAutoscaling: true
  autoscalerOptions:
    idleTimeoutSeconds: 300  # by default a GPU node goes after 60 s, and CPUs may work for longer between two stages
  authOptions: {mode: token, secretName: nightcast-token}
  headGroupSpec:
    rayStartParams: {disable-usage-stats: "true"}
    template:
      spec:
        containers:
          - name: head
            image: &image my-registry/nightcast:latest
            env: &private
              - {name: RAY_USAGE_STATS_ENABLED, value: "0"}
              - {name: MLFLOW_DISABLE_TELEMETRY, value: "true"}
            envFrom:
              - &bucket {secretRef: {name: nightcast-s3}}
              - secretRef: {name: nightcast-mlflow}  # only the driver talks to MLflow
            resources:
              limits: {cpu: 4, memory: 16Gi}
            volumeMounts:
              - {name: config, mountPath: /etc/nightcast}
              - {name: config, mountPath: /home/ray/ray_bootstrap_config.yaml, subPath: ray_bootstrap_config.yaml}
        volumes:
          - name: config
            configMap: {name: nightcast}
  workerGroupSpecs:
    - groupName: cpu
      replicas: 0
      minReplicas: 0
      maxReplicas: 4
      rayStartParams: {}
      template:
        spec:
          containers:
            - name: worker
              image: *image
              env: *private
              envFrom: [*bucket]
              resources:
                limits: {cpu: 15, memory: 56Gi}
    - groupName: gpu
      replicas: 0
      minReplicas: 0
      maxReplicas: 4
      rayStartParams: {}
      template:
        spec:
          containers:
            - name: worker
              image: *image
              env: *private
              envFrom: [*bucket]
              resources:
                limits: {cpu: 7, memory: 28Gi, nvidia.com/gpu: 1}
---
apiVersion: batch/v1
kind: CronJob
metadata:
  name: nightcast
spec:
  schedule: 0 2 * * *
  timeZone: Etc/UTC
  concurrencyPolicy: Forbid
  jobTemplate:
    spec:
      backoffLimit: 2
      podFailurePolicy:
        rules:  # a faulty input, a degraded night and a held one would only end the same way again
          - {action: FailJob, onExitCodes: {operator: In, values: [2, 3, 4]}}
      template:
        spec:
          restartPolicy: Never
          containers:
            - name: submit
              image: my-registry/nightcast:latest
              command:
                - bash
                - -c
                # `ray job submit` exits with 1 whatever the run's own status was.
                - |
                  ray job submit --submission-id "$HOSTNAME" -- python -m nightcast run /etc/nightcast/nightcast.yaml && exit
                  python - "$HOSTNAME" <<END
                  import sys
                  from ray.job_submission import JobSubmissionClient
                  sys.exit(JobSubmissionClient().get_job_info(sys.argv[1]).driver_exit_code or 1)
                  END
              env:
                - {name: RAY_API_SERVER_ADDRESS, value: "http://nightcast-head-svc:8265"}
                - {name: RAY_AUTH_MODE, value: token}
                - name: RAY_AUTH_TOKEN
                  valueFrom:
                    secretKeyRef: {name: nightcast-token, key: auth_token}
