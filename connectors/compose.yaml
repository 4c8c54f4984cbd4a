# A broker, a bucket, two consumers and the server. No two share a volume.
# The broker has no authentication, so ports are published on loopback only.
name: streamst

x-keys: &keys
  AWS_ACCESS_KEY_ID: streamst
  AWS_SECRET_ACCESS_KEY: ${BUCKET_SECRET:?set BUCKET_SECRET to a long random text}

x-aws: &aws
  <<: *keys
  AWS_ENDPOINT_URL: http://bucket:8333
  AWS_REGION: us-east-1

x-streamst: &streamst
  build:
    context: ..
    dockerfile: connectors/Dockerfile
  init: true
  restart: unless-stopped
  depends_on:
    bucket:
      condition: service_healthy

services:
  kafka:
    image: apache/kafka:4.0.0
    restart: unless-stopped
    ports:
      - "127.0.0.1:9092:9092"
    environment:
      KAFKA_NODE_ID: 1
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_LISTENERS: HOST://:9092,INSIDE://:19092,CONTROLLER://:9093
      KAFKA_ADVERTISED_LISTENERS: HOST://127.0.0.1:9092,INSIDE://kafka:19092
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: HOST:PLAINTEXT,INSIDE:PLAINTEXT,CONTROLLER:PLAINTEXT
      KAFKA_INTER_BROKER_LISTENER_NAME: INSIDE
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@localhost:9093
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: 1
      KAFKA_NUM_PARTITIONS: 4
      KAFKA_LOG_DIRS: /var/lib/kafka/data
    volumes:
      - kafka:/var/lib/kafka/data

  # Its master, volume server and filer ask for no keys, so they listen only within its container.
  bucket:
    image: chrislusf/seaweedfs:4.18
    restart: unless-stopped
    command:
      - server
      - -dir=/data
      - -ip=127.0.0.1
      - -master.peers=none
      - -master.telemetry=false
      - -s3
      - -s3.ip.bind=0.0.0.0
      - -s3.port.iceberg=0
    environment: *keys
    ports:
      - "127.0.0.1:8333:8333"
    # The first check makes the bucket, and the next finds it.
    healthcheck:
      test: >-
        echo s3.bucket.list | weed shell | grep -qw streamst
        || { echo s3.bucket.create -name streamst | weed shell; false; }
      interval: 10s
      start_period: 1m
    volumes:
      - bucket:/data

  # They try the broker again until it is up, and share the topic's four partitions.
  consume:
    <<: *streamst
    command: [consume, --bootstrap, "kafka:19092", --topic, fields, --stores, "s3://streamst/stores"]
    environment: *aws
    deploy:
      replicas: 2
    stop_grace_period: 2m

  serve:
    <<: *streamst
    command: [serve, --stores, "s3://streamst/stores", --host, 0.0.0.0, --port, "8000"]
    environment:
      <<: *aws
      STREAMST_TOKEN: ${STREAMST_TOKEN:?set STREAMST_TOKEN to a long random text}
    ports:
      - "127.0.0.1:8000:8000"
    healthcheck:
      test: [CMD, python, -c, "import urllib.request as r; r.urlopen('http://127.0.0.1:8000/health', timeout=5)"]
      start_period: 30s

volumes:
  kafka:
  bucket:
