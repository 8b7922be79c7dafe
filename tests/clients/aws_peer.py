"""boto3, and moto's S3 (errors in XML) and SQS (errors in JSON)."""

from collections.abc import Callable

import peers


def serve(port: int) -> None:
    from moto.server import main

    main(["--host", "127.0.0.1", "--port", str(port)])


def call(url: str) -> object:
    import boto3
    from botocore.config import Config
    from botocore.exceptions import ClientError

    session = boto3.Session("test", "test", region_name="us-east-1")
    config = Config(retries={"total_max_attempts": 1}, s3={"addressing_style": "path"}, proxies={})
    s3, sqs = (session.client(name, endpoint_url=url, config=config) for name in ["s3", "sqs"])

    def raised(operation: Callable[..., object], **arguments: str) -> object:
        try:
            operation(**arguments)
        except ClientError as error:
            return [type(error).__name__, str(error)]
        return None

    s3.create_bucket(Bucket="pets")
    s3.put_object(Bucket="pets", Key="a cat", Body=b"meow")
    return {
        "read": s3.get_object(Bucket="pets", Key="a cat")["Body"].read().decode(),
        "get": raised(s3.get_object, Bucket="pets", Key="dog"),
        "head": raised(s3.head_object, Bucket="pets", Key="dog"),
        "list": raised(s3.list_objects_v2, Bucket="plants"),
        "delete": raised(s3.delete_bucket, Bucket="pets"),
        "queue": raised(sqs.get_queue_url, QueueName="jobs"),
    }


peers.main(serve, call)
