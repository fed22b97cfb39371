# An autoscaling Ray cluster on AWS: a CPU head that stays up, and GPU workers that exist only while they work.
# Set the region and the instance profile, then run `ray up cluster.yaml` in this folder. See docs/cluster.md.
cluster_name: nightcast
auth_mode: token
max_workers: 4
idle_timeout_minutes: 5

provider:
  type: aws
  region: us-west-2
  cache_stopped_nodes: false

auth:
  ssh_user: ubuntu

docker:
  image: rayproject/ray:2.61.0-py311-gpu
  container_name: nightcast
  run_options:
    - --ulimit nofile=65536:65536
    - --env RAY_USAGE_STATS_ENABLED=0
    - --env MLFLOW_DISABLE_TELEMETRY=true

head_node_type: head
available_node_types:
  head:
    resources: {CPU: 8}
    node_config:
      InstanceType: m6i.2xlarge
      BlockDeviceMappings: &disk
        - DeviceName: /dev/sda1
          Ebs: {VolumeSize: 256}
  gpu:
    min_workers: 0
    max_workers: 4
    # Nightcast plans from these numbers while no worker is up, so keep them true to the instance type.
    resources: {CPU: 8, GPU: 1}
    node_config:
      InstanceType: g5.2xlarge
      BlockDeviceMappings: *disk
      # Shared storage is S3: this profile must let workers read and write the bucket of `data.path` and `output`.
      # The head gets Ray's own profile, which may use S3 and also needs iam:PassRole for this one's role.
      IamInstanceProfile: {Name: nightcast-worker}

file_mounts:
  ~/project: .
rsync_exclude: ["**/.git", "**/.git/**"]
rsync_filter: [.gitignore]

setup_commands:
  - pip install --constraint ~/project/constraints.txt ~/project
head_setup_commands:
  - pip install --constraint ~/project/constraints.txt boto3

# The dashboard and the Jobs API stay on loopback. `ray dashboard cluster.yaml` forwards them over SSH.
head_start_ray_commands:
  - ray stop
  - >-
    ray start --head --port=6379 --object-manager-port=8076 --dashboard-host=127.0.0.1 --disable-usage-stats
    --autoscaling-config=~/ray_bootstrap_config.yaml
worker_start_ray_commands:
  - ray stop
  - ray start --address=$RAY_HEAD_IP:6379 --object-manager-port=8076 --disable-usage-stats
