# An autoscaling Ray cluster on AWS: a CPU head that stays up, and CPU and GPU workers that exist only while they work.
# Set the region and create the two instance profiles, as docs/cluster.md shows. Then run `ray up cluster.yaml` here.
cluster_name: nightcast
max_workers: 8  # the sum of the groups, or CPU workers could leave no room for GPU workers
idle_timeout_minutes: 5

provider:
  type: aws
  region: us-west-2
  cache_stopped_nodes: false

auth:
  ssh_user: ubuntu

docker:
  # No CUDA in the image: torch brings its own, and needs only the machine's driver.
  image: rayproject/ray:2.61.0-py311-cpu
  container_name: nightcast
  run_options:
    - --ulimit nofile=65536:65536
    - --env NVIDIA_VISIBLE_DEVICES=all
    - --env NVIDIA_DRIVER_CAPABILITIES=compute,utility
    - --env RAY_AUTH_MODE=token
    - --env RAY_USAGE_STATS_ENABLED=0
    - --env MLFLOW_DISABLE_TELEMETRY=true
    - --env RAY_TMPDIR=/home/ray/private

head_node_type: head
available_node_types:
  head:
    resources: {CPU: 8}
    node_config:
      InstanceType: m6i.2xlarge
      # AWS's newest image with Docker and NVIDIA's driver. The torch of constraints.txt needs driver 580 or later.
      ImageId: &image resolve:ssm:/aws/service/deeplearning/ami/x86_64/base-oss-nvidia-driver-gpu-ubuntu-22.04/latest/ami-id
      IamInstanceProfile: {Name: nightcast-head}
      BlockDeviceMappings: &disk
        - DeviceName: /dev/sda1
          Ebs: {VolumeSize: 256}
  # Nightcast plans from each group's `resources` while no worker is up, so keep them true to the instance type.
  cpu:
    min_workers: 0
    max_workers: 4
    resources: {CPU: 16}
    node_config:
      InstanceType: m6i.4xlarge
      ImageId: *image
      BlockDeviceMappings: *disk
      IamInstanceProfile: {Name: nightcast-worker}
  gpu:
    min_workers: 0
    max_workers: 4
    resources: {CPU: 8, GPU: 1}
    node_config:
      InstanceType: g5.2xlarge
      ImageId: *image
      BlockDeviceMappings: *disk
      IamInstanceProfile: {Name: nightcast-worker}

file_mounts:
  ~/project: .
  ~/.ray/auth_token: ~/.ray/auth_token
# What .gitignore lists stays here, keys among it. Do not put *.pem in rsync_exclude: Ray sends the head its key by rsync.
rsync_exclude: ["**/.git", "**/.git/**", ".env*", "*.env"]
rsync_filter: [.gitignore]

setup_commands:
  # Ray opens its own folder to all users, so that lies in a closed one. `ray monitor` finds it by the link.
  - install -d -m 700 "$RAY_TMPDIR" "$RAY_TMPDIR/ray" && ln -sfn "$RAY_TMPDIR/ray" /tmp/ray
  - pip install --constraint ~/project/constraints.txt ~/project
head_setup_commands:
  - pip install --constraint ~/project/constraints.txt boto3

# Jobs start in the folder in which the head was started.
# The dashboard and the Jobs API stay on loopback. `ray dashboard cluster.yaml` forwards them over SSH.
head_start_ray_commands:
  - ray stop
  - >-
    cd ~/project &&
    ray start --head --port=6379 --object-manager-port=8076 --dashboard-host=127.0.0.1 --disable-usage-stats
    --autoscaling-config=~/ray_bootstrap_config.yaml
worker_start_ray_commands:
  - ray stop
  - ray start --address=$RAY_HEAD_IP:6379 --object-manager-port=8076 --disable-usage-stats
